"""Which of two signals that share a sound holds a copy of the other.

If far end = g x microphone + more, the far end's regression on the microphone is g in every band of every frame,
however loud the rest is. If microphone = a x far end + more, which is an echo, the reverse regression is the constant
one. So each model is fitted to the last frames, and the power that they save is compared: a log-likelihood ratio.
An echo gets the benefit of every doubt: a gain of its own in each band, and a loudspeaker that may be muted. Where the
far end comes first, it also gets a factor for each frame. Otherwise the peaks that a loudspeaker clips or limits would
look like the "more" beside a copy.
"""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, scale
from rtaec.dsp.mic_copy.faders import Faders, solve_faders
from rtaec.dsp.mic_copy.fit import Fit, Residual, weighted_product
from rtaec.dsp.mic_copy.frames import BANDS, BINS, Frames, band_product
from rtaec.jit.kernels import inlined, kernel
from rtaec.jit.state import Array3, Doubles, Doubles2, Matrix, State, zeros

FRAMES = 24  # that are compared: enough for a voice to show under steady music
TRIED = 8  # of their gains, evenly spread, for the echo
FLOOR = 0.01  # of a band's power, which no model removes, so that a codec's noise decides nothing
STEPS = 4  # of reweighted least squares for the copy's gain
MISFIT = 2.0  # leaving more than this many times what a band's own gain would counts double, as after a volume step
ON_MIC, ON_FAR = 0, 1


class Direction(State):
    slopes: Array3  # (FRAMES, BANDS, 2): a ring of the regressions ON_MIC and ON_FAR
    count: int  # frames that have been added
    echo_gains: Doubles  # scratch, per band
    mic: Matrix  # (2, BINS): the mixture of the microphones that stands for them all,
    far: Matrix  # and that of the far end's channels
    gram: Doubles2  # (loudspeakers, loudspeakers)
    cross: Doubles
    faders: Faders

    def __init__(self, loudspeakers: int) -> None:
        self.slopes, self.mic, self.far = zeros(FRAMES, BANDS, 2), zeros(2, BINS), zeros(2, BINS)
        self.gram, self.cross = np.zeros((loudspeakers, loudspeakers)), np.zeros(loudspeakers)
        self.faders, self.echo_gains = Faders(loudspeakers), np.zeros(BANDS)


@kernel
def _mix_down(direction: Direction, fit: Fit, frames: Frames, residual: Residual) -> None:
    """Each side's channels are mixed as fits the other side best, with gains that sum to one."""
    channels, gains, total = frames.far_bins, direction.faders.gains, TINY
    clear(direction.mic)
    for channel in range(len(channels)):
        for m in range(len(residual.mics)):
            add_scaled(direction.mic, residual.mics[m], abs(fit.gains[channel, m]))
            total += abs(fit.gains[channel, m])
    scale(direction.mic, 1 / total)
    gram, cross, kept = direction.gram, direction.cross, min(1, direction.count)
    for channel in range(len(channels)):  # over all frames: a panned copy's gain would change with the mixture
        cross[channel] = kept * cross[channel] + weighted_product(residual.weights, channels[channel], direction.mic)
        for other in range(channel + 1):
            product = weighted_product(residual.weights, channels[channel], channels[other])
            gram[channel, other] = kept * gram[channel, other] + product
    solve_faders(direction.faders, direction.gram, direction.cross)
    clear(direction.far)
    for channel in range(len(channels)):
        add_scaled(direction.far, channels[channel], abs(gains[channel]) / (abs(gains.sum()) + TINY))


@kernel
def add_frame(direction: Direction, fit: Fit, frames: Frames, residual: Residual) -> None:
    """After `fit` has been refined on the frames and applied to them."""
    _mix_down(direction, fit, frames, residual)
    far, mic, slopes = direction.far, direction.mic, direction.slopes[direction.count % FRAMES]
    for band in range(BANDS):
        product = band_product(far, mic, band)
        slopes[band, ON_MIC] = product / (band_product(mic, mic, band) + TINY)
        slopes[band, ON_FAR] = product / (band_product(far, far, band) + TINY)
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


@inlined
def _echo_left(slopes: Array3, frame: int, band: int, gain: float) -> float:
    return min(1.0, _left(gain, slopes[frame, band, ON_FAR], slopes[frame, band, ON_MIC]))


@kernel
def _fit_echo(slopes: Array3, gains: Doubles) -> None:
    """Each band takes the best of its frames' own gains."""
    for band in range(BANDS):
        least = math.inf
        for chosen in range(len(slopes) - 1, -1, -((len(slopes) - 1) // TRIED + 1)):
            gain, left = slopes[chosen, band, ON_FAR], 1.0
            for frame in range(len(slopes)):
                left *= _echo_left(slopes, frame, band, gain)
            if left < least:
                least, gains[band] = left, gain


@kernel
def _echo_saving_db(slopes: Array3, gains: Doubles, limited: bool) -> float:
    """If the echo may be `limited`, each frame takes the best of its bands' own factors on those gains."""
    total = 0.0
    for frame in range(len(slopes)):
        least = 1.0
        for chosen in range(-1, BANDS * limited):
            factor, left = 1.0 if chosen < 0 else abs(slopes[frame, chosen, ON_FAR]) / (abs(gains[chosen]) + TINY), 1.0
            for band in range(BANDS):
                left *= _echo_left(slopes, frame, band, factor * gains[band])
            least = min(least, left)
        total -= 10 * math.log10(least)
    return total / BANDS


@kernel
def evidence_db(direction: Direction, far_end_first: bool) -> float:
    """For a copy if positive, and for an echo if negative. It is a sum over the frames."""
    slopes = direction.slopes[: direction.count]
    _fit_echo(slopes, direction.echo_gains)
    return _copy_saving_db(slopes) - _echo_saving_db(slopes, direction.echo_gains, far_end_first)
