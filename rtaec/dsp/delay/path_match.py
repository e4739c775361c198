"""Delay estimation with a known echo path: at what delay and gain it best explains the microphone's newest samples.

It only reports. Delays are those of the path's first tap, in samples.
"""

import math

import numpy as np

from rtaec.dsp.delay.line import SINC_REACH, DelayLine, interpolate
from rtaec.dsp.maths.correlation import add_correlation
from rtaec.dsp.maths.fft import FASTEST, Fft, fast_size, forward, inverse
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.taps import to_taps
from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, copy, dot, fill, mean, scale, variance
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Array4, Matrix, State, Vector, zeros

LONG_WINDOW_S = 0.16  # the most microphone signal that is compared: about one syllable
EMPHASIS_S = 1 / 8000  # signals are compared as differences over this time, which favours 2 to 6 kHz over the pitch
MARGIN = 2 * SINC_REACH  # samples at either end of the range, for reading between samples
NUDGE = 0.25  # samples by which the slope of the error against the delay is taken
NEAR_S = 0.06  # to either side of the present delay: most jumps stay within it, and so short a range is cheap
WORK = 3.45e6  # samples of a wide transform per second of block, which keeps the block under eight times the usual
DIRECT_SHARE = 0.9  # a far end that explains this share of what its echo would, with no path, is a returned voice,
DRY_RESIDUAL = 0.12  # unless the path fits this well, and is itself little more than one tap, as a telephone line's is
SIGNED_RANGE = 2.0  # only a wider range of gains than this includes a change of sign
NEGLIGIBLE = 0.03  # samples; a smaller fraction is not worth interpolating for


class KnownPath(State):
    weights: Array4
    version: int  # it differs whenever the weights do; 0 while there are none
    microphone: int
    residual: float  # the share of the microphone's power that it left when it was learnt
    proven: bool  # that share was small

    def __init__(self, shape: tuple[int, ...], microphone: int) -> None:
        self.weights, self.microphone = zeros(*shape), microphone


class Match(State):
    delay: float
    gain: float  # the echo's amplitude, relative to the path's
    residual: float  # the share of the microphone's emphasised power that they do not explain
    plain_residual: float  # the same without emphasis
    present_residual: float  # and `residual` at the delay line's present delay, if that is in the range


def _least_size(shape: tuple[int, ...], rate: int, reach: int) -> int:
    """Of a transform for a range of this width."""
    return shape[0] * (shape[3] - 1) + round((LONG_WINDOW_S + EMPHASIS_S) * rate) + reach + 3 * MARGIN + 1


class Correlator(State):
    """The transforms for ranges up to one width."""

    reach: int  # the widest range
    step: int  # of the emphasis
    stamp: int  # of the path that `paths` holds
    paths: Array3  # its conjugate spectra
    spectra: Array3  # scratch
    echoes: Matrix  # (2, size): the far end through the path, plain and emphasised
    heard: Vector  # the microphone, emphasised
    read: Matrix  # scratch
    partition_fft: Fft
    fft: Fft

    def __init__(self, shape: tuple[int, ...], rate: int, reach: int) -> None:
        (partitions, loudspeakers, _, bins), window = shape, round(LONG_WINDOW_S * rate)
        self.reach, self.step, self.stamp = reach, max(1, round(EMPHASIS_S * rate)), -1
        size = fast_size(_least_size(shape, rate, reach), FASTEST)
        self.paths, self.spectra = zeros(loudspeakers, 2, size // 2 + 1), zeros(3, 2, size // 2 + 1)
        self.echoes, self.heard, self.read = zeros(2, size), zeros(window), zeros(2, window)
        self.partition_fft, self.fft = Fft(2 * (bins - 1), partitions * loudspeakers), Fft(size, loudspeakers)


class PathMatcher(State):
    match: Match  # the result
    other: Match  # scratch
    narrow: Correlator
    wide: Correlator
    near: int  # NEAR_S
    transforms: int  # wide ones that a block has time for
    microphone: int  # of the last match,
    stop: int  # the sample number at which its window ends,
    window: int
    first: int  # and the delays that it has covered
    last: int
    gain_range: float
    rate: int

    def __init__(self, shape: tuple[int, ...], rate: int, reach: int) -> None:
        self.match, self.other, self.near, self.rate = Match(), Match(), round(NEAR_S * rate), rate
        self.window = int(LONG_WINDOW_S * rate)
        self.narrow, work = Correlator(shape, rate, 2 * self.near), int(WORK * (shape[3] - 1) / rate)
        affordable = self.narrow.reach + work - _least_size(shape, rate, self.narrow.reach)
        self.wide = self.narrow if affordable <= self.narrow.reach else Correlator(shape, rate, min(reach, affordable))
        self.transforms = max(1, work // self.wide.echoes.shape[1])


@kernel
def set_path(state: Correlator, path: KnownPath) -> None:
    if path.version != state.stamp:
        state.stamp = path.version
        to_taps(state.partition_fft, path.weights, state.fft.time)
        forward(state.fft, state.fft.time, state.paths)
        for b in range(len(state.paths)):
            scale(state.paths[b, 1], -1.0)


@kernel
def emphasise(signal: Vector, out: Vector) -> None:
    """`signal` is longer than `out` by the step."""
    later = signal[len(signal) - len(out) :]
    for i in range(len(out)):
        out[i] = later[i] - signal[i]


@kernel
def _predict(state: Correlator, far: History, stop: int, count: int) -> None:
    """Fill the last `count` samples of `echoes`, which end at the far end's sample number `stop`."""
    fft, spectra, time, size = state.fft, state.spectra, state.fft.time[:1], state.echoes.shape[1]
    known = min(stop, far.now + far.ahead)
    needed = count + state.step + state.partition_fft.time.size // len(state.paths) // 2
    clear(spectra[0])
    for b in range(len(state.paths)):
        clear(time)
        copy(span(far, b, known, needed - (stop - known)), time[0, size - needed :])
        forward(fft, time, spectra[1:2])
        add_correlation(spectra[1], state.paths[b], spectra[0])
    inverse(fft, spectra[:1], state.echoes[:1])
    clear(state.echoes[1, : size - count])
    emphasise(state.echoes[0, size - count - state.step :], state.echoes[1, size - count :])


@kernel
def _best_lag(state: Correlator, heard: Vector, lags: int, gain_range: float) -> float:
    """The lag from 0 to `lags` at which the emphasised echo takes the most power out of `heard`."""
    fft, spectra, time, echo = state.fft, state.spectra, state.fft.time[:1], state.echoes[1]
    start = len(echo) - MARGIN - len(heard)
    clear(time)
    copy(heard, time[0, start + 1 :])  # so that the correlation begins at a lag of -1
    forward(fft, time, spectra[:1])
    forward(fft, state.echoes[1:], spectra[1:2])
    clear(spectra[2])
    add_correlation(spectra[0], spectra[1], spectra[2])
    inverse(fft, spectra[2:], time)
    shared, window, best, best_lag, energy = time[0], echo[start:], 0.0, 0.0, 0.0
    for i in range(len(heard)):
        energy += float(window[i]) ** 2
    for lag in range(lags + 1):
        top = shared[lag + 1]
        if 2 * top * top > best * energy and abs(top) >= max(abs(shared[lag]), abs(shared[lag + 2])):
            before, after = shared[lag], shared[lag + 2]
            fraction = 0.5 * (after - before) / (2 * top - before - after + math.copysign(TINY, top))
            peak = abs(top + 0.25 * (after - before) * fraction)
            gain = min(gain_range, max(1 / gain_range, peak / (abs(energy) + TINY)))
            taken = gain * (2 * peak - gain * energy)
            if taken > best and (top > 0 or gain_range > SIGNED_RANGE):
                best, best_lag = taken, lag + fraction
        entering = np.uintp(start - lag - 1)
        energy += float(echo[entering]) ** 2 - float(echo[entering + np.uintp(len(heard))]) ** 2
    return best_lag


@kernel
def _read(state: Correlator, far: DelayLine, row: int, lag: float, out: Vector) -> None:
    stop = state.echoes.shape[1] - MARGIN - math.floor(lag)
    interpolate(far, state.echoes[row, stop - len(out) - SINC_REACH :], lag - math.floor(lag), SINC_REACH - 1, out)


@kernel
def _residual(heard: Vector, echo: Vector, gain: float) -> float:
    shared = dot(heard, echo) / len(heard) - mean(heard) * mean(echo)
    return max(0.0, 1 - gain * (2 * shared - gain * variance(echo)) / (variance(heard) + TINY))


@kernel
def _best_gain(heard: Vector, echo: Vector, gain_range: float) -> float:
    gain = dot(heard, echo) / (dot(echo, echo) + TINY)
    return math.copysign(min(gain_range, max(1 / gain_range, abs(gain))), gain if gain_range > SIGNED_RANGE else 1.0)


@kernel
def _refined(state: Correlator, far: DelayLine, heard: Vector, lag: float) -> float:
    """One Gauss-Newton step."""
    echo, slope = state.read[0, : len(heard)], state.read[1, : len(heard)]
    _read(state, far, 1, lag + NUDGE, slope)
    _read(state, far, 1, lag - NUDGE, echo)
    add_scaled(slope, echo, -1.0)
    _read(state, far, 1, lag, echo)
    gain = dot(heard, echo) / (dot(echo, echo) + TINY)
    step = 2 * NUDGE * gain * (dot(heard, slope) - gain * dot(echo, slope)) / (gain * gain * dot(slope, slope) + TINY)
    lag += min(0.5, max(-0.5, step))
    return float(round(lag)) if abs(lag - round(lag)) < NEGLIGIBLE else lag


@kernel
def fit_range(
    matcher: PathMatcher, state: Correlator, far: DelayLine, mics: History, first: int, last: int, out: Match
) -> None:
    """For negative delays the window may end early, where the far end is known."""
    window, gain_range, lags = matcher.window, matcher.gain_range, last - first
    stop = matcher.stop if first >= 0 else matcher.stop + min(0, first - MARGIN + far.history.ahead)
    mic, heard = span(mics, matcher.microphone, stop, window + state.step), state.heard[:window]
    emphasise(mic, heard)
    _predict(state, far.history, stop - first + MARGIN, window + lags + 2 * MARGIN)
    echo, drifted = state.read[0, :window], far.drift * window / 2  # since the window's middle
    lag = present = far.delay - drifted - first
    if lags:
        lag = _refined(state, far, heard, _best_lag(state, heard, lags, gain_range))
    _read(state, far, 1, lag, echo)
    out.gain = _best_gain(heard, echo, gain_range)
    out.delay, out.residual = first + lag + drifted, _residual(heard, echo, out.gain)
    _read(state, far, 0, lag, echo)
    out.plain_residual, out.present_residual = _residual(mic[state.step :], echo, out.gain), 1.0
    if -1 <= present <= lags + 1:
        _read(state, far, 1, present, echo)
        out.present_residual = _residual(heard, echo, _best_gain(heard, echo, gain_range))


@kernel
def match_path(
    matcher: PathMatcher, path: KnownPath, far: DelayLine, mics: History,
    window_s: float, first: int, last: int, gain_range: float,
) -> None:  # fmt: skip
    """Over the delays from `first` to `last`, or the present one if they are equal, and gains within `gain_range`."""
    matcher.microphone, matcher.window = path.microphone, int(window_s * matcher.rate)
    matcher.stop, matcher.first, matcher.last, matcher.gain_range = mics.now, first, last, gain_range
    state = matcher.narrow if last - first <= matcher.narrow.reach else matcher.wide
    set_path(state, path)
    fit_range(matcher, state, far, mics, first, last, matcher.match)


@kernel
def match_directly(
    matcher: PathMatcher, far: DelayLine, mics: History, microphone: int, window_s: float, delay: int, last: int
) -> Match:
    """With no echo path, at any gain, and at or shortly after `delay`, up to `last`.

    The next match overwrites the result.
    """
    state = matcher.narrow
    matcher.microphone, matcher.window, matcher.gain_range = microphone, int(window_s * matcher.rate), 1 / TINY
    matcher.stop, state.stamp = mics.now, -1
    for b in range(len(state.paths)):
        fill(state.paths[b, 0], 1.0)
        clear(state.paths[b, 1])
    fit_range(matcher, state, far, mics, delay - MARGIN, min(last, delay + matcher.near), matcher.other)
    return matcher.other


@kernel
def is_returned_voice(matcher: PathMatcher, far: DelayLine, mics: History) -> bool:
    """Whether the last match is only the path's direct sound, fitted to what the far end has afterwards."""
    match = matcher.match
    window_s, delay = matcher.window / matcher.rate, int(match.delay)
    direct = match_directly(matcher, far, mics, matcher.microphone, window_s, delay, delay + matcher.near)
    if match.residual < DRY_RESIDUAL and direct.residual > match.residual / 2:
        return False
    return 1 - direct.residual > DIRECT_SHARE * (1 - match.residual)
