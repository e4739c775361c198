"""A recording's two tracks at a low rate and whitened, so that a shared sound is a sharp cross-correlation peak."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import soxr
from numpy.typing import NDArray

from rtaec.audiofile.reader import sound_only
from rtaec.offline.pair import Pair
from rtaec.support.samples import fit_frames

RATE = 4000  # Hz; enough of the speech band for a sharp peak. Times and delays in the searches are samples at this rate
SEGMENT = 2 * RATE  # of the microphone, for which one delay is estimated
REACH = 32 * RATE  # of a search, to either side: the 30 s that are promised, and the echo's own delay
FRAME = 250  # samples that are whitened together, or give one level: a syllable has several
WHITENING_FLOOR = 1e-4  # bins this far below a frame's mean power are not raised
BAND_EDGES = np.arange(13, 110, 12)  # bins from 0.2 to 1.7 kHz, in bands that each hold a harmonic of most voices
SILENT_POWER = 1e-12  # what digital silence counts as


def _whitened(slow: NDArray[Any]) -> NDArray[Any]:
    """(channels, samples), with unit power wherever there is sound."""
    size, hop, count = FRAME, FRAME // 2, slow.shape[1]
    padded = np.pad(slow, ((0, 0), (hop, 2 * hop - count % hop)))
    taper = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)
    spectra = scipy.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, size, 1)[:, ::hop] * taper)
    power = np.abs(spectra) ** 2
    frames = scipy.fft.irfft(spectra / np.sqrt(power + WHITENING_FLOOR * power.mean(2, keepdims=True) + 1e-30)) * taper
    joined = frames[:, 1:, :hop] + frames[:, :-1, hop:]
    return np.asarray(joined.reshape(len(padded), -1)[:, :count] * size**0.5)


def band_powers(slow: NDArray[Any]) -> NDArray[np.float32]:
    """(channels, samples) -> (frames, bands), of all channels together."""
    spectra = scipy.fft.rfft(slow.reshape(len(slow), -1, FRAME) * np.hanning(FRAME), norm="forward")
    power = np.add.reduceat(np.square(np.abs(spectra)).sum(0), BAND_EDGES, 1)[:, :-1]
    return np.asarray(power + SILENT_POWER, np.float32)


class Track:
    """A signal that is read as far as it is asked for. Only the newest part is kept, and the levels of all."""

    def __init__(self, read: Callable[[int], NDArray[Any]], rate: int, channels: int) -> None:
        self._read, self._rate, self._silence = read, rate, np.zeros((2, channels, SEGMENT), np.float32)
        self._segments: collections.deque[NDArray[Any]] = collections.deque(maxlen=5 * REACH // SEGMENT)
        self._powers = list[NDArray[np.float32]]()
        self.ended = False

    def _span(self, start: int, count: int, kind: int) -> NDArray[Any]:
        first, stop = start // SEGMENT, -(-(start + count) // SEGMENT)
        while len(self._powers) < stop:
            audio, both = self._read(SEGMENT * self._rate // RATE), self._silence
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
        return np.concatenate(self._powers)


def open_tracks(pair: Pair) -> tuple[Track, Track]:
    """The mean of the microphones, and the far end."""
    pair.shift_far_end()
    mic = Track(lambda count: pair.read_mic(count).mean(1, keepdims=True), pair.rate, 1)
    return mic, Track(pair.read_far_end, pair.rate, pair.loudspeakers)
