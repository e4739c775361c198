"""A recording's two tracks as slow, whitened copies, in which a shared sound is a sharp peak of the correlation."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import soxr
from numpy.typing import NDArray

from rtaec.audiofile.reader import sound_only
from rtaec.offline.pair import Pair
from rtaec.support.samples import fit_frames

RATE = 4000  # Hz; enough of the speech band for a sharp peak. Times and delays in the searches are samples at this rate
SEGMENT_S = 2  # of the microphone per trial; two gaps closer than about twice this count as one
REACH_S = 32  # in either direction: the 30 s that are promised, and the echo's own delay
SLIP_S = 0.04  # a smaller change of delay may be another reflection, and the canceller follows it by itself
LIKELY = 8.0  # standard deviations; unrelated voices reach this in one wide search of some 500
SIGNIFICANT = 10.0  # and this they have not been seen to reach
CLEARLY = 1.7  # a match this many times another's beats it: a voice's pitch gives an echo lesser peaks all round
EQUAL_SHARE = 0.7  # of the highest peak: a repeating far end has several such, and the nearest is taken
RIVAL_S = 0.15  # nearer peaks are reflections
WHITENED_FRAME = 256  # samples that are whitened together, so that quiet and loud passages count alike
WHITENING_FLOOR = 1e-4  # bins this far below a frame's mean power are not raised
LEVEL_FRAME = 250  # samples per level: a syllable has several, and a segment a whole number
BANDS, BAND_BINS, LOWEST_BIN = 8, 12, 13  # 0.2 to 1.7 kHz, in bands that each hold a harmonic of most voices
SILENT_POWER = 1e-12  # what digital silence counts as

SEGMENT, SLIP, REACH = SEGMENT_S * RATE, round(SLIP_S * RATE), REACH_S * RATE


def _whitened(slow: NDArray[Any]) -> NDArray[Any]:
    """(channels, samples), with unit power wherever there is sound."""
    size, hop, count = WHITENED_FRAME, WHITENED_FRAME // 2, slow.shape[1]
    padded = np.pad(slow, ((0, 0), (hop, 2 * hop - count % hop)))
    taper = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)
    spectra = scipy.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, size, 1)[:, ::hop] * taper)
    power = np.abs(spectra) ** 2
    frames = scipy.fft.irfft(spectra / np.sqrt(power + WHITENING_FLOOR * power.mean(2, keepdims=True) + 1e-30)) * taper
    joined = frames[:, 1:, :hop] + frames[:, :-1, hop:]
    return np.asarray(joined.reshape(len(padded), -1)[:, :count] * size**0.5)


def band_powers(slow: NDArray[Any]) -> NDArray[np.float32]:
    """(channels, samples) -> (frames, bands), of all channels together."""
    spectra = scipy.fft.rfft(slow.reshape(len(slow), -1, LEVEL_FRAME) * np.hanning(LEVEL_FRAME), norm="forward")
    power = np.square(np.abs(spectra[..., LOWEST_BIN : LOWEST_BIN + BANDS * BAND_BINS])).sum(0)
    return np.asarray(power.reshape(-1, BANDS, BAND_BINS).sum(2) + SILENT_POWER, np.float32)


class Track:
    """A signal that is read as far as it is asked for. Only the newest part is kept, and the levels of all."""

    def __init__(self, read: Callable[[int], NDArray[Any]], rate: int, channels: int) -> None:
        self._read, self._rate, self._silence = read, rate, np.zeros((2, channels, SEGMENT), np.float32)
        self._segments: collections.deque[NDArray[Any]] = collections.deque(maxlen=5 * REACH_S // SEGMENT_S)
        self._powers = list[NDArray[np.float32]]()
        self.ended = False

    def _span(self, start: int, count: int, kind: int) -> NDArray[Any]:
        first, stop = start // SEGMENT, -(-(start + count) // SEGMENT)
        while len(self._powers) < stop:
            audio, both = self._read(SEGMENT_S * self._rate), self._silence
            self.ended = not len(audio)
            if audio.any():
                slow = soxr.resample(sound_only(audio), self._rate, RATE)
                both = np.stack([slow := fit_frames(slow, SEGMENT).T, _whitened(slow)])
            self._segments.append(both)
            self._powers.append(band_powers(both[0]))
        oldest = len(self._powers) - len(self._segments)
        parts = [(self._segments[n - oldest] if n >= oldest else self._silence)[kind] for n in range(first, stop)]
        return np.concatenate(parts, 1)[:, start - first * SEGMENT :][:, :count]

    def slow(self, start: int, count: int) -> NDArray[Any]:
        """(channels, count)"""
        return self._span(start, count, 0)

    def white(self, start: int, count: int) -> NDArray[Any]:
        return self._span(start, count, 1)

    def powers(self) -> NDArray[np.float32]:
        """(frames, bands) of all that has been read."""
        return np.concatenate([np.zeros((0, BANDS), np.float32), *self._powers])


class Match(NamedTuple):
    start: int  # of the microphone's segment
    delay: int  # of the microphone after the far end
    score: float


def beats(match: Match | None, other: Match | None) -> bool:
    return match is not None and (other is None or match.score > CLEARLY * other.score)


class Tracks:
    def __init__(self, pair: Pair) -> None:
        pair.shift_far_end()
        self.mic = Track(lambda count: pair.read_mic(count).mean(1, keepdims=True), pair.rate, 1)
        self.far = Track(pair.read_far_end, pair.rate, pair.loudspeakers)

    def scores(self, start: int, count: int, least: int, most: int) -> NDArray[Any]:
        """Correlation in standard deviations, for each delay from `least` to `most`."""
        mic, far_end = self.mic.white(start, count)[0], self.far.white(start - most, count + most - least)
        size = scipy.fft.next_fast_len(far_end.shape[1], real=True)
        lags = scipy.fft.irfft(scipy.fft.rfft(far_end, size) * scipy.fft.rfft(mic, size).conj(), size)
        return np.asarray(np.abs(lags[:, most - least :: -1]).max(0) / np.sqrt(mic @ mic + count / 16))

    def nearby(self, start: int, delay: int) -> Match | None:
        scores = self.scores(start, SEGMENT, delay - SLIP, delay + SLIP)
        peak = int(scores.argmax())
        return Match(start, delay - SLIP + peak, float(scores[peak])) if scores[peak] > LIKELY else None

    def anywhere(self, start: int, least: int, most: int, likely: int) -> Match | None:
        scores, near = self.scores(start, SEGMENT, least, most), round(RIVAL_S * RATE)
        if scores.max() < LIKELY:
            return None
        equals = np.flatnonzero(scores >= EQUAL_SHARE * scores.max())
        first = max(0, equals[np.abs(equals + least - likely).argmin()] - near)
        peak = int(first + scores[first : first + 2 * near].argmax())
        return Match(start, least + peak, float(scores[peak]))
