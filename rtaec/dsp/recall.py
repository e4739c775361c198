"""Remembering the last good filter, and fitting it to the microphone with a new delay and gain.

That one test recovers from volume steps, mutes, delay jumps and dropouts without learning again.
"""

import numpy as np

from rtaec.dsp.compiler import f32, kernel
from rtaec.dsp.far_end import FarEnd, read_aligned
from rtaec.dsp.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.filters import Filters
from rtaec.dsp.history import History, span
from rtaec.dsp.responses import add_correlation, delay_spectrum, peak_lag, to_taps
from rtaec.dsp.state import Array3, Array4, Matrix, State, Vector, zeros
from rtaec.dsp.vectors import TINY, clear, copy, dot, mean, scale, variance

WINDOW_S = 0.16  # microphone signal that is compared: about one syllable
REACH_S = 0.06  # the largest jump found here; the delay search finds larger ones first
NEGLIGIBLE_LAG = 0.03  # samples; a smaller shift is not worth interpolating for
EDGE = 32  # samples left out at the end of the window, where a fractional shift rings


class Memory(State):
    weights: Array4
    uncertainty: Array4
    start: Matrix  # the filters' P0
    level: float  # and its scale
    filled: bool
    tried_at: int  # sample numbers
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

    def __init__(self, filters: Filters, rate: int) -> None:
        partitions, loudspeakers, _, bins = filters.steady.weights.shape
        self.weights = zeros(*filters.steady.weights.shape)
        self.uncertainty = zeros(*filters.steady.uncertainty.shape)
        self.start = zeros(*filters.expectation.prior.shape)
        self.window, self.reach = round(WINDOW_S * rate), round(REACH_S * rate)
        size = fast_size(partitions * (bins - 1) + self.window + self.reach)
        self.taper = np.hanning(self.window).astype(np.float32)
        self.spectra, self.fft = zeros(3, 2, size // 2 + 1), Fft(size, loudspeakers)
        self.paths = zeros(loudspeakers, 2, size // 2 + 1)


@kernel
def remember(memory: Memory, filters: Filters) -> None:
    copy(filters.steady.weights, memory.weights)
    copy(filters.steady.uncertainty, memory.uncertainty)
    copy(filters.expectation.prior, memory.start)
    memory.level, memory.filled, memory.paths_stale = filters.expectation.level, True, True


@kernel
def restore(memory: Memory, filters: Filters) -> None:
    """Put the remembered filter back, at the gain that `fit` found."""
    filters.revising_s, filters.heard_s, filters.restarts = 0.0, 0.0, filters.restarts + 1
    copy(memory.start, filters.expectation.prior)
    scale(filters.expectation.prior, memory.gain**2)
    filters.expectation.level = memory.level * memory.gain**2
    for kalman in (filters.steady, filters.agile):
        copy(memory.weights, kalman.weights)
        scale(kalman.weights, memory.gain)
        copy(memory.uncertainty, kalman.uncertainty)
        scale(kalman.uncertainty, memory.gain**2)


@kernel
def _predict_echo(memory: Memory, filters: Filters, far: FarEnd, stop: int) -> None:
    """Leave the spectrum of the remembered filter's output over window + reach in spectra[0]."""
    fft, spectra, time, paths = memory.fft, memory.spectra, memory.fft.time[:1], memory.paths
    if memory.paths_stale:
        to_taps(filters.steady.fft, memory.weights, fft.time)
        forward(fft, fft.time, paths)
        for b in range(len(paths)):
            scale(paths[b, 1], -1.0)
        memory.paths_stale = False
    clear(spectra[0])
    for b in range(len(paths)):
        read_aligned(far, b, stop, time[0])
        forward(fft, time, spectra[1:2])
        add_correlation(spectra[1], paths[b], spectra[0])
    inverse(fft, spectra[:1], time)
    clear(time[0, : time.shape[1] - memory.window - memory.reach])
    forward(fft, time, spectra[:1])


@kernel
def _find_lag(memory: Memory, mic: Vector) -> float:
    fft, spectra, time, taper = memory.fft, memory.spectra, memory.fft.time[:1], memory.taper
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
    lag = peak_lag(time[0], spectra[2], -memory.reach, memory.reach)
    return float(round(lag)) if abs(lag - round(lag)) < NEGLIGIBLE_LAG else lag


@kernel
def fit(memory: Memory, filters: Filters, far: FarEnd, mics: History, channel: int, shift: bool) -> None:
    """Set `lag` (zero unless `shift`), `gain` and `left` from the newest window."""
    mic, time = span(mics, channel, mics.now, memory.window), memory.fft.time[:1]
    _predict_echo(memory, filters, far, mics.now)
    memory.lag = _find_lag(memory, mic) if shift else 0.0
    delay_spectrum(memory.spectra[0], memory.lag)
    inverse(memory.fft, memory.spectra[:1], time)
    count = memory.window - EDGE + min(0, int(memory.lag))
    heard, echo = mic[:count], time[0, time.shape[1] - memory.window :][:count]
    shared = dot(heard, echo) / count - mean(heard) * mean(echo)
    memory.gain = shared / (variance(echo) + TINY)
    memory.left = max(0.0, 1 - memory.gain * shared / (variance(heard) + TINY))
