"""Trying a known echo path on the microphone's newest samples, at every delay in a range and at the best gain."""

import math

import numpy as np

from rtaec.dsp.align.delay_line import SINC_REACH, DelayLine, interpolate
from rtaec.dsp.maths.correlation import add_correlation
from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.taps import to_taps
from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, copy, dot, fill, mean, scale, variance
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Array4, Doubles, Matrix, State, Vector, zeros

LONG_WINDOW_S = 0.16  # the most microphone signal that is compared: about one syllable
EMPHASIS_S = 1 / 8000  # signals are compared as differences over this time, which favours 2 to 6 kHz over the pitch
MARGIN = 2 * SINC_REACH  # samples at either end of the range, for reading between samples
NUDGE = 0.25  # samples by which the slope of the error against the delay is taken
NEGLIGIBLE = 0.03  # samples; a smaller fraction is not worth interpolating for


class PathTrial(State):
    """Delays are those of the path's first tap, in samples."""

    delay: float  # the results: the delay that fits best,
    gain: float  # the echo's amplitude there, relative to the path's,
    left: float  # the share of the microphone's emphasised power that this does not explain,
    plain_left: float  # the same without emphasis,
    present_left: float  # and `left` at the delay line's present delay, if that is in the range
    reach: int  # the widest range
    step: int  # of the emphasis
    stamp: int  # of the path that `paths` holds
    paths: Array3  # its conjugate spectra
    spectra: Array3  # scratch
    echoes: Matrix  # (2, size): the far end through the path, plain and emphasised
    heard: Vector  # the microphone, emphasised
    read: Matrix  # scratch
    energies: Doubles
    partition_fft: Fft
    fft: Fft

    def __init__(self, shape: tuple[int, ...], rate: int, reach: int) -> None:
        (partitions, loudspeakers, _, bins), window = shape, round(LONG_WINDOW_S * rate)
        self.reach, self.step, self.stamp = reach, max(1, round(EMPHASIS_S * rate)), -1
        size = fast_size(partitions * (bins - 1) + window + reach + 3 * MARGIN + self.step)
        self.paths, self.spectra = zeros(loudspeakers, 2, size // 2 + 1), zeros(3, 2, size // 2 + 1)
        self.echoes, self.heard, self.read = zeros(2, size), zeros(window), zeros(2, window)
        self.energies = np.zeros(reach + 3)
        self.partition_fft, self.fft = Fft(2 * (bins - 1), partitions * loudspeakers), Fft(size, loudspeakers)


@kernel
def set_path(trial: PathTrial, weights: Array4, stamp: int) -> None:
    """`stamp` differs whenever the weights do."""
    if stamp != trial.stamp:
        trial.stamp = stamp
        to_taps(trial.partition_fft, weights, trial.fft.time)
        forward(trial.fft, trial.fft.time, trial.paths)
        for b in range(len(trial.paths)):
            scale(trial.paths[b, 1], -1.0)


@kernel
def set_no_path(trial: PathTrial) -> None:
    """The far end is to be tried as it is."""
    trial.stamp = -1
    for b in range(len(trial.paths)):
        fill(trial.paths[b, 0], 1.0)
        clear(trial.paths[b, 1])


@kernel
def _emphasise(signal: Vector, out: Vector) -> None:
    """`signal` is longer than `out` by the step."""
    later = signal[len(signal) - len(out) :]
    for i in range(len(out)):
        out[i] = later[i] - signal[i]


@kernel
def _predict(trial: PathTrial, far: History, stop: int, count: int) -> None:
    """Fill the last `count` samples of `echoes`, which end at the far end's sample number `stop`."""
    fft, spectra, time, size = trial.fft, trial.spectra, trial.fft.time[:1], trial.echoes.shape[1]
    known = min(stop, far.now + far.ahead)
    needed = count + trial.step + trial.partition_fft.time.size // len(trial.paths) // 2
    clear(spectra[0])
    for b in range(len(trial.paths)):
        clear(time)
        copy(span(far, b, known, needed - (stop - known)), time[0, size - needed :])
        forward(fft, time, spectra[1:2])
        add_correlation(spectra[1], trial.paths[b], spectra[0])
    inverse(fft, spectra[:1], trial.echoes[:1])
    clear(trial.echoes[1, : size - count])
    _emphasise(trial.echoes[0, size - count - trial.step :], trial.echoes[1, size - count :])


@kernel
def _best_lag(trial: PathTrial, heard: Vector, lags: int, gain_range: float) -> float:
    """The lag from 0 to `lags` at which the emphasised echo takes the most power out of `heard`."""
    fft, spectra, time, echo, energies = trial.fft, trial.spectra, trial.fft.time[:1], trial.echoes[1], trial.energies
    start = len(echo) - MARGIN - len(heard)
    clear(time)
    copy(heard, time[0, start + 1 :])  # so that the correlation begins at a lag of -1
    forward(fft, time, spectra[:1])
    forward(fft, trial.echoes[1:], spectra[1:2])
    clear(spectra[2])
    add_correlation(spectra[0], spectra[1], spectra[2])
    inverse(fft, spectra[2:], time)
    energy = 0.0
    for i in range(start, start + len(heard)):
        energy += float(echo[i]) ** 2
    for lag in range(lags + 1):
        energies[lag] = energy
        energy += float(echo[start - lag - 1]) ** 2 - float(echo[start + len(heard) - lag - 1]) ** 2
    shared, best, best_lag = time[0], 0.0, 0.0
    for lag in range(lags + 1):
        before, top, after = shared[lag], shared[lag + 1], shared[lag + 2]
        if top * top > f32(0.5 * best * energies[lag]) and abs(top) >= max(abs(before), abs(after)):
            fraction = 0.5 * (after - before) / (2 * top - before - after + math.copysign(TINY, top))
            peak = abs(top + 0.25 * (after - before) * fraction)
            gain = min(gain_range, max(1 / gain_range, peak / (abs(energies[lag]) + TINY)))
            taken = gain * (2 * peak - gain * energies[lag])
            if taken > best and (top > 0 or gain_range > 2):
                best, best_lag = taken, lag + fraction
    return best_lag


@kernel
def _read(trial: PathTrial, far: DelayLine, row: int, lag: float, out: Vector) -> None:
    stop = trial.echoes.shape[1] - MARGIN - math.floor(lag)
    interpolate(far, trial.echoes[row, stop - len(out) - SINC_REACH :], lag - math.floor(lag), SINC_REACH - 1, out)


@kernel
def _left(heard: Vector, echo: Vector, gain: float) -> float:
    shared = dot(heard, echo) / len(heard) - mean(heard) * mean(echo)
    return max(0.0, 1 - gain * (2 * shared - gain * variance(echo)) / (variance(heard) + TINY))


@kernel
def _refined(trial: PathTrial, far: DelayLine, heard: Vector, lag: float) -> float:
    """One Gauss-Newton step."""
    echo, slope = trial.read[0, : len(heard)], trial.read[1, : len(heard)]
    _read(trial, far, 1, lag + NUDGE, slope)
    _read(trial, far, 1, lag - NUDGE, echo)
    add_scaled(slope, echo, -1.0)
    _read(trial, far, 1, lag, echo)
    gain = dot(heard, echo) / (dot(echo, echo) + TINY)
    step = 2 * NUDGE * gain * (dot(heard, slope) - gain * dot(echo, slope)) / (gain * gain * dot(slope, slope) + TINY)
    lag += min(0.5, max(-0.5, step))
    return float(round(lag)) if abs(lag - round(lag)) < NEGLIGIBLE else lag


@kernel
def try_path(
    trial: PathTrial, far: DelayLine, mics: History, m: int, window: int, first: int, last: int, gain_range: float
) -> None:
    """Try the delays from `first` to `last`, or the present one if they are equal, and gains within a factor of
    `gain_range`. For negative delays the window may end early, where the far end is known.
    """
    stop, lags = mics.now + min(0, first - MARGIN + far.history.ahead) * (first < 0), last - first
    mic, heard, echo = span(mics, m, stop, window + trial.step), trial.heard[:window], trial.read[0, :window]
    _emphasise(mic, heard)
    _predict(trial, far.history, stop - first + MARGIN, window + lags + 2 * MARGIN)
    drifted = far.drift * window / 2  # since the window's middle
    lag = present = far.delay - drifted - first
    if lags:
        lag = _refined(trial, far, heard, _best_lag(trial, heard, lags, gain_range))
    _read(trial, far, 1, lag, echo)
    gain = dot(heard, echo) / (dot(echo, echo) + TINY)
    trial.gain = math.copysign(min(gain_range, max(1 / gain_range, abs(gain))), gain if gain_range > 2 else 1.0)
    trial.delay, trial.left = first + lag + drifted, _left(heard, echo, trial.gain)
    _read(trial, far, 0, lag, echo)
    trial.plain_left, trial.present_left = _left(mic[trial.step :], echo, trial.gain), 1.0
    if -1 <= present <= lags + 1:
        _read(trial, far, 1, present, echo)
        trial.present_left = _left(heard, echo, 1.0)
