"""Correcting the gain of the bank's estimate from the signals themselves.

The Kalman filter's P ignores how its partitions correlate, so early on it overstates what has been
learnt, and the gain fitted to its likelihood comes out too small.
"""

import math

from rtaec.dsp.maths.bands import BAND, band_dot
from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, zeros

MEMORY_S = 0.12  # the fitted gain catches up by itself, so older evidence misleads
DOUBT = 5.0  # evidence for no correction, in bands whose echo equals their error
FADING_S = 1.0  # that evidence grows with the filter's age over this, to the fourth power
WEAK_BAND = 0.1  # bands below this share of the mean error count no more than that
LARGEST = 3.0  # a larger error is not one of gain


class BankGain(State):
    gain: float
    shared: float  # the regression's numerator
    size: float  # and denominator
    powers: Matrix
    keep: float

    def __init__(self, block: int, block_s: float) -> None:
        self.gain, self.powers, self.keep = 1.0, zeros(3, block // BAND), math.exp(-block_s / MEMORY_S)


@kernel
def refit_gain(state: BankGain, mic: Matrix, error: Matrix, age_s: float) -> None:
    """Regress the microphone's spectrum on the estimate that, times `gain`, left `error`."""
    heard, left, both = state.powers[0], state.powers[1], state.powers[2]
    band_dot(mic, mic, heard)
    band_dot(error, error, left)
    band_dot(mic, error, both)
    state.shared, state.size, floor = (
        state.keep * state.shared + TINY,
        state.keep * state.size + TINY,
        WEAK_BAND * mean(left),
    )
    for band in range(len(heard)):
        weight = 1 / (left[band] + floor + TINY)
        state.shared += weight * (heard[band] - both[band]) / state.gain
        state.size += weight * (heard[band] + left[band] - 2 * both[band]) / state.gain**2
    doubt = DOUBT * (1 + (age_s / FADING_S) ** 4)
    state.gain = min(LARGEST, max(1 / LARGEST, (state.shared + doubt) / (state.size + doubt)))


@kernel
def reset_gain(state: BankGain) -> None:
    state.gain, state.shared, state.size = 1.0, 0.0, 0.0
