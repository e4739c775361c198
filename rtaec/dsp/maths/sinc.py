"""Tables of Kaiser-windowed sincs, for reading a signal between its samples."""

import math

from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, Vector, zeros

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


@kernel
def fill_sinc(row: Vector, fraction: float, cutoff: float, beta: float) -> None:
    """It reads the signal `fraction` of a sample after the one under its middle's left tap, and sums to one.

    `cutoff` is a share of the Nyquist frequency, and `beta` the window's shape.
    """
    reach, total = len(row) // 2, 0.0
    for tap in range(2 * reach):
        total += _tap(tap + 1 - reach - fraction, reach, cutoff, beta)
    for tap in range(2 * reach):
        row[tap] = _tap(tap + 1 - reach - fraction, reach, cutoff, beta) / total


@entry
def fill_sincs(table: Matrix, cutoff: float, beta: float) -> None:
    """(phases + 1, 2 * reach). Row p reads the signal p / phases of a sample after the one under tap `reach - 1`."""
    for phase in range(len(table)):
        fill_sinc(table[phase], phase / (len(table) - 1), cutoff, beta)


def sinc_table(reach: int, phases: int, cutoff: float, beta: float) -> Matrix:
    fill_sincs(table := zeros(phases + 1, 2 * reach), cutoff, beta)
    return table
