"""Correcting the gain of the bank's estimate from the signals themselves.

The Kalman filter's P ignores how its partitions correlate, so early on it overstates what has been
learnt, and the gain fitted to its likelihood comes out too small.
"""

import math

from rtaec.dsp.bands import BAND, band_dot
from rtaec.dsp.compiler import kernel
from rtaec.dsp.state import Matrix, State, zeros
from rtaec.dsp.vectors import TINY, mean

MEMORY_S = 0.12  # the fitted gain catches up by itself, so older evidence misleads
DOUBT = 5.0  # evidence for no correction, in bands whose echo equals their error
FADING_S = 1.0  # that evidence grows with the filter's age over this, to the fourth power
WEAK_BAND = 0.1  # bands below this share of the mean error count no more than that
LARGEST = 3.0  # a larger error is not one of gain


class Trim(State):
    gain: float
    shared: float  # the regression's numerator
    size: float  # and denominator
    powers: Matrix
    keep: float

    def __init__(self, block: int, block_s: float) -> None:
        self.gain, self.powers, self.keep = 1.0, zeros(3, block // BAND), math.exp(-block_s / MEMORY_S)


@kernel
def retrim(trim: Trim, mic: Matrix, error: Matrix, age_s: float) -> None:
    """Regress the microphone's spectrum on the estimate that, times `gain`, left `error`."""
    heard, left, both = trim.powers[0], trim.powers[1], trim.powers[2]
    band_dot(mic, mic, heard)
    band_dot(error, error, left)
    band_dot(mic, error, both)
    trim.shared, trim.size, floor = trim.keep * trim.shared + TINY, trim.keep * trim.size + TINY, WEAK_BAND * mean(left)
    for band in range(len(heard)):
        weight = 1 / (left[band] + floor + TINY)
        trim.shared += weight * (heard[band] - both[band]) / trim.gain
        trim.size += weight * (heard[band] + left[band] - 2 * both[band]) / trim.gain**2
    doubt = DOUBT * (1 + (age_s / FADING_S) ** 4)
    trim.gain = min(LARGEST, max(1 / LARGEST, (trim.shared + doubt) / (trim.size + doubt)))
