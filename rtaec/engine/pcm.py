"""Compiled conversions for 16-bit audio. On pieces of 20 ms, NumPy's calls would take a sixth of a stream's time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.maths.pcm import narrow, widen
from rtaec.jit.kernels import prepare
from rtaec.support.samples import Frames, from_frames, to_frames

INT16 = np.dtype(np.int16)


class Converter:
    """Its methods do as the functions of their names."""

    def __init__(self) -> None:
        self._widen, self._narrow = prepare(widen), prepare(narrow)

    def to_frames(self, audio: NDArray[Any], channels: int, name: str) -> Frames:
        if audio.dtype is not INT16 or not (audio.ndim == channels == 1 or audio.shape[1:] == (channels,)):
            return to_frames(audio, channels, name)
        frames = np.empty((len(audio), channels), np.float32)
        self._widen(audio.ravel(), frames.ravel())
        return frames

    def from_frames(self, frames: Frames, dtype: np.dtype[Any]) -> NDArray[Any]:
        """As one vector of interleaved samples."""
        if dtype is not INT16:
            return from_frames(frames, dtype).ravel()
        samples = np.empty(frames.size, INT16)
        self._narrow(frames.ravel(), samples)
        return samples
