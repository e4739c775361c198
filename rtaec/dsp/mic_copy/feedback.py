"""Whether the loudspeakers play the microphone's copy, as in karaoke. Such a copy is far end, and has an echo.

The echo of the rest of the far end shows the path L from there round to the copy. If the copy takes that path too, the
voice comes round again, which puts a ripple of 2 Re L on its log spectrum. So that spectrum is regressed on the ripple.
"""

import math

import numpy as np

from rtaec.dsp.maths.fft import Fft, fast_size, forward
from rtaec.dsp.maths.vectors import TINY, clear, copy, dot, mean, multiply
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Matrix, State, Vector, aligned, zeros

FRAME_S = 0.512  # long enough for most of a room's response
LEAST_RATE_HZ = 8000  # to which the signals are thinned out, by means of a power of two of samples
LARGEST_STRIDE = 16  # of which every block is a multiple
LOWEST_BIN, GROUPS, GROUP_BINS = 64, 28, 64  # 0.1 to 3.6 kHz; the voice's own spectrum is about level in a group
KEEP = 0.97  # per half frame: a memory of 8 s
REST_WEIGHT = 0.1  # of the rest's power, beside the copy's, in the noise that L's fit assumes: for a faint echo
VOICE_SHARE = 0.5  # of the copy's power in a group that must be no echo for the group to show the voice
SIGNIFICANT = 5.0  # standard deviations of the regression; a copy that is not played reaches about 4
LEAST_SLOPE, LARGEST_SLOPE = 0.5, 2.0  # a played copy has about 1, and any other 0
COPY, REST = 0, 1


class Feedback(State):
    played: bool
    frames: int  # that have been judged
    stride: int
    samples: Matrix  # (2, frame): COPY and REST, each the sum of its channels
    filled: int
    window: Vector
    fft: Fft
    spectra: Array3
    cross: Array3  # (GROUPS, 2, GROUP_BINS): of the copy with the rest,
    power: Matrix  # (GROUPS, GROUP_BINS): and the rest's, whose ratio is L
    ripple: Matrix  # the same shape: the sum of the voice's log spectra, each less its mean in the group,
    counts: Vector  # and their number
    scratch: Vector

    def __init__(self, rate: int) -> None:
        self.stride = min(LARGEST_STRIDE, 2 ** int(math.log2(rate / LEAST_RATE_HZ)))
        size = fast_size(FRAME_S * rate / self.stride)
        self.samples, self.window = zeros(2, size), aligned(np.hanning(size).astype(np.float32))
        self.fft, self.spectra, self.scratch = Fft(size, 1), zeros(2, 2, size // 2 + 1), zeros(GROUP_BINS)
        self.cross, self.counts = zeros(GROUPS, 2, GROUP_BINS), zeros(GROUPS)
        self.power, self.ripple = zeros(2, GROUPS, GROUP_BINS)


@kernel
def forget(feedback: Feedback) -> None:
    feedback.played, feedback.frames, feedback.filled = False, 0, 0
    clear(feedback.cross)
    clear(feedback.power)
    clear(feedback.ripple)
    clear(feedback.counts)


@kernel
def _learn(feedback: Feedback, group: int) -> None:
    first, spectra, voice = LOWEST_BIN + group * GROUP_BINS, feedback.spectra, feedback.scratch
    stop, cross, power, ripple = (
        first + GROUP_BINS,
        feedback.cross[group],
        feedback.power[group],
        feedback.ripple[group],
    )
    cr, ci = spectra[COPY, 0, first:stop], spectra[COPY, 1, first:stop]
    rr, ri = spectra[REST, 0, first:stop], spectra[REST, 1, first:stop]
    copied, rest_power = dot(cr, cr) + dot(ci, ci), dot(rr, rr) + dot(ri, ri)
    for k in range(GROUP_BINS):
        left = complex(cr[k], ci[k]) - complex(cross[0, k], cross[1, k]) / (power[k] + TINY) * complex(rr[k], ri[k])
        voice[k] = left.real**2 + left.imag**2 + TINY
    if rest_power > copied:  # less may be the subtraction's own error, which follows the voice's spectrum
        weight = 1 / (copied + REST_WEIGHT * rest_power + TINY)
        for k in range(GROUP_BINS):
            cross[0, k] = KEEP * cross[0, k] + weight * (cr[k] * rr[k] + ci[k] * ri[k]) + TINY
            cross[1, k] = KEEP * cross[1, k] + weight * (ci[k] * rr[k] - cr[k] * ri[k]) + TINY
            power[k] = KEEP * power[k] + weight * (rr[k] * rr[k] + ri[k] * ri[k]) + TINY
    if copied > 0 and GROUP_BINS * mean(voice) > VOICE_SHARE * copied:
        for k in range(GROUP_BINS):
            voice[k] = math.log(voice[k])
        level, feedback.counts[group] = mean(voice), KEEP * feedback.counts[group] + 1
        for k in range(GROUP_BINS):
            ripple[k] = KEEP * ripple[k] + voice[k] - level


@kernel
def _judge(feedback: Feedback) -> None:
    for signal in range(2):
        multiply(feedback.samples[signal], feedback.window, feedback.fft.time)
        forward(feedback.fft, feedback.fft.time, feedback.spectra[signal : signal + 1])
    expected, shared, expected_power, seen_power = feedback.scratch, 0.0, TINY, TINY
    for group in range(GROUPS):
        _learn(feedback, group)
        for k in range(GROUP_BINS):
            expected[k] = 2 * feedback.cross[group, 0, k] / (feedback.power[group, k] + TINY)
        centre, count = mean(expected), feedback.counts[group] + 1
        for k in range(GROUP_BINS):
            due, seen = expected[k] - centre, feedback.ripple[group, k] / count
            shared, expected_power, seen_power = shared + due * seen, expected_power + due**2, seen_power + seen**2
    deviations = shared * math.sqrt(GROUPS * GROUP_BINS / 2 / expected_power / seen_power)  # the window joins bins
    fits = LEAST_SLOPE < shared / expected_power < LARGEST_SLOPE
    feedback.played = fits and (feedback.played or deviations > SIGNIFICANT)
    feedback.frames += 1


@kernel
def watch_feedback(feedback: Feedback, mixed: Matrix, rest: Matrix) -> None:
    """Take a block of the far end as it was given, and without the copy."""
    samples, stride = feedback.samples, feedback.stride
    size = samples.shape[1]
    for first in range(0, mixed.shape[1], stride):
        whole = left = 0.0
        for channel in range(len(mixed)):
            for i in range(first, first + stride):
                whole, left = whole + mixed[channel, i], left + rest[channel, i]
        samples[COPY, feedback.filled], samples[REST, feedback.filled] = whole - left, left
        feedback.filled += 1
        if feedback.filled == size:
            _judge(feedback)
            for signal in range(2):
                copy(samples[signal, size // 2 :], samples[signal])
            feedback.filled = size // 2
