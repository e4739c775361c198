"""A copy of the last good filter, and fitting it to the microphone with a new delay and gain.

That one test recovers from volume steps, mutes, delay jumps and dropouts without learning again.
"""

import numpy as np

from rtaec.dsp.align.delay_line import DelayLine, read_aligned
from rtaec.dsp.kalman.pair import FilterPair, take_over
from rtaec.dsp.maths.correlation import add_correlation, delay_spectrum, peak_lag
from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.taps import to_taps
from rtaec.dsp.maths.vectors import TINY, clear, copy, dot, mean, scale, variance
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Array4, Matrix, State, Vector, zeros

TRY_EVERY_S = 0.09  # time between trials: each costs several long FFTs
REFINING_S = 0.4  # trials go on for this long after a success, because the first window straddles the change
WINDOW_S = 0.16  # microphone signal that is compared: about one syllable
REACH_S = 0.06  # the largest jump found here; the delay search finds larger ones first
NEGLIGIBLE_LAG = 0.03  # samples; a smaller shift is not worth interpolating for
EDGE = 32  # samples left out at the end of the window, where a fractional shift rings


class BackupFilter(State):
    weights: Array4
    uncertainty: Array4
    start: Matrix  # the filters' P0
    level: float  # and its scale
    filled: bool
    saved_left: float  # the error's share of the microphone's power when it was saved
    saved_at: int  # sample numbers
    tried_at: int
    refining_until: int
    window: int  # samples
    reach: int
    lag: float  # results of `fit`: samples by which the echo is now later,
    gain: float  # its amplitude relative to the remembered one,
    left: float  # and the share of the microphone's power that this does not explain
    taper: Vector
    spectra: Array3  # (3, 2, bins) scratch
    paths: Array3  # conjugate spectra of the whole remembered responses
    paths_stale: bool
    fft: Fft
    partition_fft: Fft
    rate: int

    def __init__(self, filters: FilterPair, rate: int) -> None:
        partitions, loudspeakers, _, bins = filters.steady.weights.shape
        self.weights = zeros(*filters.steady.weights.shape)
        self.uncertainty = zeros(*filters.steady.uncertainty.shape)
        self.start = zeros(*filters.initial.prior.shape)
        self.window, self.reach = round(WINDOW_S * rate), round(REACH_S * rate)
        size = fast_size(partitions * (bins - 1) + self.window + self.reach)
        self.taper = np.hanning(self.window).astype(np.float32)
        self.spectra, self.fft = zeros(3, 2, size // 2 + 1), Fft(size, loudspeakers)
        self.partition_fft, self.rate = Fft(2 * (bins - 1), partitions * loudspeakers), rate
        self.paths = zeros(loudspeakers, 2, size // 2 + 1)


@kernel
def back_up(backup: BackupFilter, filters: FilterPair, left: float, now: int) -> None:
    copy(filters.steady.weights, backup.weights)
    copy(filters.steady.uncertainty, backup.uncertainty)
    copy(filters.initial.prior, backup.start)
    backup.level, backup.filled, backup.paths_stale = filters.initial.level, True, True
    backup.saved_at, backup.saved_left = now, left


@kernel
def restore(backup: BackupFilter, filters: FilterPair, now: int) -> None:
    """Put the filter back, at the gain that `fit` found."""
    take_over(filters, backup.weights, backup.uncertainty, backup.start, backup.level, backup.gain)
    backup.saved_at, backup.refining_until = now, now + int(REFINING_S * backup.rate)


@kernel
def is_due(backup: BackupFilter, troubled: bool, now: int) -> bool:
    return (troubled or now < backup.refining_until) and now - backup.tried_at >= TRY_EVERY_S * backup.rate


@kernel
def _predict_echo(backup: BackupFilter, far: DelayLine, stop: int) -> None:
    """Leave the spectrum of the remembered filter's output over window + reach in spectra[0]."""
    fft, spectra, time, paths = backup.fft, backup.spectra, backup.fft.time[:1], backup.paths
    if backup.paths_stale:
        to_taps(backup.partition_fft, backup.weights, fft.time)
        forward(fft, fft.time, paths)
        for b in range(len(paths)):
            scale(paths[b, 1], -1.0)
        backup.paths_stale = False
    clear(spectra[0])
    for b in range(len(paths)):
        read_aligned(far, b, stop, time[0])
        forward(fft, time, spectra[1:2])
        add_correlation(spectra[1], paths[b], spectra[0])
    inverse(fft, spectra[:1], time)
    clear(time[0, : time.shape[1] - backup.window - backup.reach])
    forward(fft, time, spectra[:1])


@kernel
def _find_lag(backup: BackupFilter, mic: Vector) -> float:
    fft, spectra, time, taper = backup.fft, backup.spectra, backup.fft.time[:1], backup.taper
    clear(time)
    frame, offset = time[0, time.shape[1] - len(mic) :], f32(mean(mic))
    for i in range(len(mic)):
        frame[i] = (mic[i] - offset) * taper[i]
    forward(fft, time, spectra[1:2])
    clear(spectra[2])
    add_correlation(spectra[1], spectra[0], spectra[2])
    re, im = spectra[2, 0], spectra[2, 1]
    for k in range(len(re)):  # half whitened: a voice's pitch would otherwise give rival peaks
        gain = f32(1) / np.sqrt(abs(re[k]) + abs(im[k]) + f32(TINY))
        re[k], im[k] = re[k] * gain, im[k] * gain
    inverse(fft, spectra[2:], time)
    lag = peak_lag(time[0], spectra[2], -backup.reach, backup.reach)
    return float(round(lag)) if abs(lag - round(lag)) < NEGLIGIBLE_LAG else lag


@kernel
def fit(backup: BackupFilter, far: DelayLine, mics: History, channel: int, shift: bool) -> None:
    """Set `lag` (zero unless `shift`), `gain` and `left` from the newest window."""
    mic, time = span(mics, channel, mics.now, backup.window), backup.fft.time[:1]
    backup.tried_at = mics.now
    _predict_echo(backup, far, mics.now)
    backup.lag = _find_lag(backup, mic) if shift else 0.0
    delay_spectrum(backup.spectra[0], backup.lag)
    inverse(backup.fft, backup.spectra[:1], time)
    count = backup.window - EDGE + min(0, int(backup.lag))
    heard, echo = mic[:count], time[0, time.shape[1] - backup.window :][:count]
    shared = dot(heard, echo) / count - mean(heard) * mean(echo)
    backup.gain = shared / (variance(echo) + TINY)
    backup.left = max(0.0, 1 - backup.gain * shared / (variance(heard) + TINY))
