"""Tables of Kaiser-windowed sincs, for reading a signal between its samples."""

import numpy as np

from rtaec.jit.state import Matrix


def sinc_table(reach: int, phases: int, cutoff: float, beta: float) -> Matrix:
    """(phases + 1, 2 * reach). Row p reads the signal p / phases of a sample after the one under tap `reach - 1`.

    `cutoff` is a share of the Nyquist frequency, and `beta` the window's shape. Each row sums to one.
    """
    offset = np.arange(1 - reach, reach + 1) - np.arange(phases + 1)[:, None] / phases
    taps = np.sinc(cutoff * offset) * np.i0(beta * np.sqrt(1 - (offset / reach) ** 2))
    return np.asarray(taps / taps.sum(1, keepdims=True), np.float32)
