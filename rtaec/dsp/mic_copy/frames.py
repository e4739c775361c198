"""The newest frame of the far end and of the microphone, and the lag at which they share a sound.

A lag is in samples, and positive if the far end has the sound after the microphone.
"""

import math

import numpy as np

from rtaec.dsp.maths.correlation import peak_lag
from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.vectors import TINY, clear, copy, fill
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Matrix, State, Vector, aligned, zeros

FRAME_S = 0.128  # four times the largest lag, so that two frames which are not aligned still overlap
LARGEST_LAG_S = 0.032  # either way: a codec's lead-in, or a mixer's buffer
LOWEST_BIN, BANDS, BAND_BINS = 16, 7, 64  # 0.1 to 3.6 kHz, which every rate and codec keeps
BINS = BANDS * BAND_BINS
SEARCH_SIZE = 1024  # of the inverse transform: just enough for those bins at any rate
FLAT_TO = 0.2  # of a band's mean power: weaker bins, which a codec spoils, are not raised further
SHARED = 0.25  # of the highest peak that the correlation can have; unrelated sounds reach about 0.15


class Frames(State):
    far: History
    mics: History
    largest_lag: int
    window: Vector
    fft: Fft
    spectrum: Array3  # (1, 2, all bins)
    far_bins: Array3  # (loudspeakers, 2, BINS)
    mic_bins: Array3  # (microphones, 2, BINS)
    weights: Vector  # of a band's bins
    lag: int  # by which those two are aligned
    search: Fft
    cross: Array3  # (1, 2, bins of the search)
    level_db: float  # of the far end over the microphone, each the sum of its channels: the mean over the bands

    def __init__(self, far: History, mics: History, rate: int) -> None:
        size = fast_size(FRAME_S * rate)
        self.far, self.mics, self.largest_lag = far, mics, round(LARGEST_LAG_S * rate)
        self.window = aligned(np.hanning(size).astype(np.float32))
        self.fft, self.spectrum = Fft(size, 1), zeros(1, 2, size // 2 + 1)
        self.far_bins, self.mic_bins = zeros(len(far.samples), 2, BINS), zeros(len(mics.samples), 2, BINS)
        self.weights = zeros(BAND_BINS)
        self.search, self.cross = Fft(SEARCH_SIZE, 1), zeros(1, 2, SEARCH_SIZE // 2 + 1)


def needed_past(rate: int) -> int:
    """Samples that `Frames` reads of its histories."""
    return fast_size(FRAME_S * rate) + 2 * round(LARGEST_LAG_S * rate)


@kernel
def _transform(frames: Frames, history: History, first: int, stop: int, ago: int, bins: Matrix) -> None:
    """The sum of the channels from `first` to before `stop`, in the frame that ended `ago` samples ago."""
    time, window = frames.fft.time[0], frames.window
    clear(time)
    for channel in range(first, stop):
        samples = span(history, channel, history.now - ago, len(time))
        for i in range(len(time)):
            time[i] += window[i] * samples[i]
    forward(frames.fft, frames.fft.time, frames.spectrum)
    for part in range(2):
        copy(frames.spectrum[0, part, LOWEST_BIN : LOWEST_BIN + BINS], bins[part])


@kernel
def _add_shape(channels: Array3, first: int, shape: Vector) -> None:
    """Add the power of each bin of a band, over the band's mean."""
    power = f32(TINY)
    for channel in range(len(channels)):
        power += f32(band_product(channels[channel], channels[channel], first // BAND_BINS) / BAND_BINS)
    for row in range(2 * len(channels)):
        values = channels[row // 2, row % 2, first:]
        for k in range(BAND_BINS):
            shape[k] += values[k] * values[k] / power


@kernel
def _scale_band(channels: Array3, first: int, weights: Vector) -> None:
    for row in range(2 * len(channels)):
        values = channels[row // 2, row % 2, first:]
        for k in range(BAND_BINS):
            values[k] *= weights[k]


@kernel
def _flatten(frames: Frames) -> None:
    """Weigh both signals' bins alike, so that a note or two do not stand for a whole band."""
    weights = frames.weights
    for first in range(0, BINS, BAND_BINS):
        fill(weights, FLAT_TO)
        _add_shape(frames.far_bins, first, weights)
        _add_shape(frames.mic_bins, first, weights)
        for k in range(0, BAND_BINS, 4):  # a note's width
            weight = f32(1) / math.sqrt(weights[k] + weights[k + 1] + weights[k + 2] + weights[k + 3])
            weights[k] = weights[k + 1] = weights[k + 2] = weights[k + 3] = weight
        _scale_band(frames.far_bins, first, weights)
        _scale_band(frames.mic_bins, first, weights)


@kernel
def take_aligned(frames: Frames, lag: int) -> None:
    """Fill `far_bins` and `mic_bins` with the newest frames that are `lag` apart."""
    frames.lag = lag
    for channel in range(len(frames.far_bins)):
        _transform(frames, frames.far, channel, channel + 1, max(0, -lag), frames.far_bins[channel])
    for channel in range(len(frames.mic_bins)):
        _transform(frames, frames.mics, channel, channel + 1, max(0, lag), frames.mic_bins[channel])
    _flatten(frames)


@kernel
def band_product(a: Matrix, b: Matrix, band: int) -> float:
    """The real part of a x conj(b), summed over a band."""
    total, first = f32(0), band * BAND_BINS
    ar, ai, br, bi = a[0, first:], a[1, first:], b[0, first:], b[1, first:]
    for k in range(BAND_BINS):
        total += ar[k] * br[k] + ai[k] * bi[k]
    return float(total)


@kernel
def find_lag(frames: Frames) -> tuple[bool, float]:
    """Whether the two share a sound, and its lag, from the phases alone (GCC-PHAT). Also sets `level_db`."""
    far, mic, cross = frames.far_bins[0], frames.mic_bins[0], frames.cross[0]
    _transform(frames, frames.far, 0, len(frames.far_bins), 0, far)
    _transform(frames, frames.mics, 0, len(frames.mic_bins), 0, mic)
    frames.level_db = 0.0
    for band in range(BANDS):
        ratio = (band_product(far, far, band) + TINY) / (band_product(mic, mic, band) + TINY)
        frames.level_db += 10 * math.log10(ratio) / BANDS
    fr, fi, mr, mi, re, im = far[0], far[1], mic[0], mic[1], cross[0, LOWEST_BIN:], cross[1, LOWEST_BIN:]
    for k in range(BINS):
        real, imaginary = fr[k] * mr[k] + fi[k] * mi[k], fi[k] * mr[k] - fr[k] * mi[k]
        size = math.sqrt(fr[k] * fr[k] + fi[k] * fi[k]) * math.sqrt(mr[k] * mr[k] + mi[k] * mi[k]) + f32(TINY)
        re[k], im[k] = real / size, imaginary / size
    inverse(frames.search, frames.cross, frames.search.time)
    correlation, stride = frames.search.time[0], len(frames.window) / SEARCH_SIZE
    reach, least, peaks = int(frames.largest_lag / stride), f32(SHARED * 2 * BINS / SEARCH_SIZE), 0
    late, early = correlation[: reach + 1], correlation[-reach - 1 :]
    for i in range(reach + 1):
        peaks += max(abs(late[i]), abs(early[i])) > least
    if not peaks:
        return False, 0.0
    return True, stride * peak_lag(correlation, cross, -reach, reach)
