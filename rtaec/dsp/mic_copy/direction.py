"""Which of two signals that share a sound holds a copy of the other.

If far end = g x microphone + more, the far end's regression on the microphone is g in every band of every frame,
however loud the rest is. If microphone = a x far end + more, which is an echo, the reverse regression is the constant
one. So each model is fitted to the last frames, and the power that they save is compared: a log-likelihood ratio.
An echo gets the benefit of every doubt: a gain of its own in each band, and a loudspeaker that may be muted.
"""

import math

from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.mic_copy.fit import Residual
from rtaec.dsp.mic_copy.frames import BANDS, band_product
from rtaec.jit.kernels import inlined, kernel
from rtaec.jit.state import Array3, Array4, State, zeros

FRAMES = 8  # that are compared; over more of them a device's own gain control would count against its echo
FLOOR = 0.01  # of a band's power, which no model removes, so that a codec's noise decides nothing
STEPS = 4  # of reweighted least squares for the copy's gain
MISFIT = 2.0  # leaving more than this many times what a band's own gain would counts double, as after a volume step
ON_MIC, ON_FAR = 0, 1


class Direction(State):
    slopes: Array4  # (loudspeakers, FRAMES, BANDS, 2): a ring of the regressions ON_MIC and ON_FAR
    count: int  # frames that have been added

    def __init__(self, loudspeakers: int) -> None:
        self.slopes = zeros(loudspeakers, FRAMES, BANDS, 2)


@kernel
def add_frame(direction: Direction, residual: Residual) -> None:
    """Of several microphones, the mixture that fits a channel best stands for all, at their own power."""
    heard = TINY
    for m in range(len(residual.mics)):
        for band in range(BANDS):
            heard += band_product(residual.mics[m], residual.mics[m], band)
    for channel in range(len(residual.far)):
        far, copied, left = residual.far[channel], residual.copy[channel], residual.left[channel]
        slopes, gain = direction.slopes[channel, direction.count % FRAMES], math.sqrt(copied.sum() / heard)
        for band in range(BANDS):
            product = (far[band] + copied[band] - left[band]) / 2
            slopes[band, ON_MIC], slopes[band, ON_FAR] = product / copied[band] * gain, product / far[band] / gain
    direction.count += 1


@inlined
def _left(gain: float, slope: float, reverse: float) -> float:
    """The share of a signal's power that `gain` times the other leaves. Their regression is `slope`."""
    return max(0.0, 1 - 2 * gain * reverse + gain * gain * abs(reverse) / (abs(slope) + TINY)) + FLOOR


@kernel
def _copy_saving_db(slopes: Array3) -> float:
    gain = total = 0.0
    for _ in range(STEPS):
        product, power = 0.0, TINY
        for frame in range(len(slopes)):
            for band in range(BANDS):
                slope, reverse = slopes[frame, band, ON_MIC], slopes[frame, band, ON_FAR]
                weight = 1 / _left(gain, slope, reverse)
                product, power = product + weight * reverse, power + weight * abs(reverse) / (abs(slope) + TINY)
        gain = product / power
    for frame in range(len(slopes)):
        left = 1.0
        for band in range(BANDS):
            slope, reverse = slopes[frame, band, ON_MIC], slopes[frame, band, ON_FAR]
            share = _left(gain, slope, reverse)
            left *= share * max(1.0, share / (MISFIT * _left(slope, slope, reverse)))
        total -= 10 * math.log10(left)
    return total / BANDS


@kernel
def _echo_saving_db(slopes: Array3) -> float:
    """Each band takes the best of its frames' own gains."""
    total = 0.0
    for band in range(BANDS):
        least = 1.0
        for chosen in range(len(slopes)):
            gain, left = slopes[chosen, band, ON_FAR], 1.0
            for frame in range(len(slopes)):
                left *= min(1.0, _left(gain, slopes[frame, band, ON_FAR], slopes[frame, band, ON_MIC]))
            least = min(least, left)
        total -= 10 * math.log10(least)
    return total / BANDS


@kernel
def evidence_db(direction: Direction) -> float:
    """For a copy in some channel of the far end if positive, and for an echo if negative. A sum over the frames."""
    best = 0.0
    for channel in range(len(direction.slopes)):
        slopes = direction.slopes[channel, : direction.count]
        evidence = _copy_saving_db(slopes) - _echo_saving_db(slopes)
        best = max(best, evidence) if channel else evidence
    return best
