"""Converting callers' arrays to and from float32 (frames, channels)."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import soxr
from numpy.typing import ArrayLike, DTypeLike, NDArray

from rtaec.errors import InputError

Frames = NDArray[np.float32]
Audio: TypeAlias = ArrayLike | bytes | bytearray
BYTES = bytes, bytearray

_BITS: dict[Any, int] = {np.dtype(np.int16): 15, np.dtype(np.int32): 31}  # of full scale


def as_array(audio: Audio, channels: int, name: str) -> NDArray[Any]:
    """Bytes are 16-bit little-endian frames."""
    if not isinstance(audio, BYTES):
        try:
            return np.asarray(audio)
        except ValueError as error:
            raise InputError(
                f"{name} is a ragged list, whose items differ in length; join pieces with numpy.concatenate, "
                "or give each frame the same number of channels"
            ) from error
    if len(audio) % (2 * channels):
        raise InputError(
            f"{name} has {len(audio)} bytes, which is no whole number of 16-bit frames of {channels} channel(s); "
            "keep the rest for the next call"
        )
    samples = np.frombuffer(audio, "<i2").astype(np.int16, copy=False)
    return samples if channels == 1 else samples.reshape(-1, channels)


def to_frames(audio: ArrayLike, channels: int, name: str) -> NDArray[np.float32]:
    array = np.asarray(audio)
    frames = array.reshape(-1, 1) if array.ndim == 1 else array
    if frames.ndim != 2 or frames.shape[1] != channels:
        turned = "; transpose it" if array.ndim == 2 and len(array) in (1, channels) else ""
        raise InputError(f"{name} must have the shape (frames, {channels}), not {array.shape}{turned}")
    if (bits := _BITS.get(frames.dtype)) is not None:
        return frames.astype(np.float32, "C") * np.float32(2.0**-bits)
    if frames.dtype == np.float32 and frames.flags.carray:
        return frames
    if frames.dtype.kind != "f":
        raise InputError(f"{name} must be an array of float, int16 or int32, not {frames.dtype}")
    with np.errstate(over="ignore"):
        return np.array(frames, np.float32, order="C")


def from_frames(frames: NDArray[np.float32], dtype: DTypeLike) -> NDArray[Any]:
    """Integers are rounded, and clip rather than wrap."""
    if (bits := _BITS.get(np.dtype(dtype))) is None:
        return frames.astype(dtype, copy=False)
    scaled = np.multiply(frames, 2**bits, dtype=np.promote_types(dtype, np.float32))  # which holds the limits exactly
    return np.rint(scaled).clip(-(2**bits), 2**bits - 1).astype(dtype)


def channel_count(audio: NDArray[Any]) -> int:
    return audio.shape[1] if audio.ndim == 2 else 1


def fit_frames(frames: NDArray[Any], count: int) -> NDArray[Any]:
    """Cut to `count` frames, or pad with silence."""
    return frames[:count] if len(frames) >= count else np.pad(frames, ((0, count - len(frames)), (0, 0)))


class Resampler:
    """For (frames, channels) that arrive in pieces. It holds some frames back until the last piece."""

    def __init__(self, rate: int, new_rate: int, channels: int) -> None:
        self._stream: Any = soxr.ResampleStream(rate, new_rate, channels) if rate != new_rate else None

    def convert(self, frames: NDArray[np.float32], last: bool) -> NDArray[np.float32]:
        if self._stream is None:
            return frames
        out = np.asarray(self._stream.resample_chunk(np.ascontiguousarray(frames), last=last))
        if last:
            self.clear()
        return out

    def clear(self) -> None:
        if self._stream is not None:
            self._stream.clear()


def pick_channels(numbers: Sequence[int], available: int, name: str) -> list[int]:
    """Channel numbers, counted from 1, as indices."""
    for number in numbers:
        if not 1 <= number <= available:
            raise InputError(f"{name} has no channel {number}; choose from 1 to {available}")
    return [number - 1 for number in numbers]
