"""Compiled conversions for 16-bit audio. On pieces of 20 ms, NumPy's calls would take a sixth of a stream's time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.jit.kernels import entry, f32, prepare
from rtaec.jit.state import Flat, Shorts
from rtaec.support.samples import Frames, from_frames, to_frames

INT16, FULL_SCALE = np.dtype(np.int16), 2**15


@entry
def widen(samples: Shorts, out: Flat) -> None:
    for i in range(len(samples)):
        out[i] = f32(samples[i]) * f32(1 / FULL_SCALE)


@entry
def narrow(frames: Flat, out: Shorts) -> None:
    for i in range(len(out)):
        out[i] = np.rint(min(max(frames[i] * f32(FULL_SCALE), f32(-FULL_SCALE)), f32(FULL_SCALE - 1)))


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

    def from_frames(self, frames: Frames, like: NDArray[Any]) -> NDArray[Any]:
        """With the type and shape of `like`."""
        if like.dtype is not INT16:
            return from_frames(frames, like.dtype).reshape(like.shape)
        samples = np.empty(like.shape, INT16)
        self._narrow(frames.ravel(), samples.ravel())
        return samples
