"""Slow, whitened copies of recordings, in which an echo's delay shows as a sharp peak of the correlation."""

from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray

from rtaec.offline.reader import sound_only
from rtaec.support.samples import fit_frames

REACH_S = 32  # in either direction: the 30 s that are promised, and the echo's own delay
RATE = 4000  # Hz; enough of the speech band for a sharp peak
FRAME = 256  # samples that are whitened together, so that quiet and loud passages count alike
WHITENING_FLOOR = 1e-4  # bins this far below a frame's mean power are not raised
SIGNIFICANT = 10.0  # standard deviations, over a quarter of a million lags
EQUAL_SHARE = 0.7  # of the highest peak: a repeating far end has several such, and the nearest is taken
RIVAL_S = 0.15  # nearer peaks are reflections


def slowed(audio: NDArray[Any], rate: int) -> NDArray[Any]:
    return np.asarray(soxr.resample(sound_only(audio), rate, RATE))


def whitened(slow: NDArray[Any]) -> NDArray[Any]:
    """(samples, channels) -> (channels, samples), with unit power wherever there is sound."""
    hop = FRAME // 2
    padded = fit_frames(np.pad(slow, ((hop, 0), (0, 0))), (len(slow) // hop + 3) * hop).T
    taper = np.sin(np.pi * (np.arange(FRAME, dtype=np.float32) + 0.5) / FRAME)
    spectra = np.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, FRAME, 1)[:, ::hop] * taper)
    power = np.abs(spectra) ** 2
    frames = np.fft.irfft(spectra / np.sqrt(power + WHITENING_FLOOR * power.mean(2, keepdims=True) + 1e-30)) * taper
    joined = frames[:, 1:, :hop] + frames[:, :-1, hop:]
    return np.asarray(joined.reshape(len(padded), -1)[:, : len(slow)] * np.sqrt(FRAME))


def nearest_peak(scores: NDArray[Any], likely: int) -> int:
    equals, near = np.flatnonzero(scores >= EQUAL_SHARE * scores.max()), round(RIVAL_S * RATE)
    first = max(0, equals[np.abs(equals - likely).argmin()] - near)
    return int(first + scores[first : first + 2 * near].argmax())
