"""Tables of Kaiser-windowed sincs, for reading a signal between its samples."""

import math

from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, zeros

BESSEL_TERMS = 26  # of its series, which reach float64's precision for window shapes up to 10


@kernel
def _tap(offset: float, reach: int, cutoff: float, beta: float) -> float:
    """The window is the Bessel function I0, and is left unscaled."""
    quarter_square, term, window = beta * beta * (1 - (offset / reach) ** 2) / 4, 1.0, 1.0
    for k in range(1, BESSEL_TERMS):
        term *= quarter_square / (k * k)
        window += term
    angle = math.pi * cutoff * offset
    return window * math.sin(angle) / angle if angle else window


@entry
def fill_sincs(table: Matrix, cutoff: float, beta: float) -> None:
    """(phases + 1, 2 * reach). Row p reads the signal p / phases of a sample after the one under tap `reach - 1`.

    `cutoff` is a share of the Nyquist frequency, and `beta` the window's shape. Each row sums to one.
    """
    phases, reach = len(table) - 1, table.shape[1] // 2
    for phase in range(phases + 1):
        fraction, total = phase / phases, 0.0
        for tap in range(2 * reach):
            total += _tap(tap + 1 - reach - fraction, reach, cutoff, beta)
        for tap in range(2 * reach):
            table[phase, tap] = _tap(tap + 1 - reach - fraction, reach, cutoff, beta) / total


def sinc_table(reach: int, phases: int, cutoff: float, beta: float) -> Matrix:
    fill_sincs(table := zeros(phases + 1, 2 * reach), cutoff, beta)
    return table
