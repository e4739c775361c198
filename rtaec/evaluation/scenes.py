"""Seeded signals and rooms, for the demo, the benchmark and the tests."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from rtaec.bank.image_method import room_response

VOICES = ("assistant", "caller", "user")
SPEECH_DBFS = -26.0
BREATH_DBFS = -56.0  # noise under the synthetic voices, as any recorded one has
SPEED_RANGE = (0.85, 1.15)  # each repeat of a voice is at another speed and pitch, so that none correlate
ROOM_M, T60_S, RESPONSE_S = (4.6, 3.8, 2.7), 0.3, 0.3


def at_level(signal: NDArray[Any], dbfs: float) -> NDArray[Any]:
    return np.asarray(signal * 10 ** (dbfs / 20) / np.sqrt(np.mean(np.square(signal))))


def noise(rng: np.random.Generator, shape: int | tuple[int, ...], dbfs: float) -> NDArray[Any]:
    return np.asarray(rng.standard_normal(shape) * 10 ** (dbfs / 20))


@functools.cache
def _voice(name: str) -> tuple[NDArray[Any], int]:
    audio, rate = soundfile.read(Path(__file__).with_name("speech") / f"{name}.flac")
    return audio, rate


def speech(rng: np.random.Generator, seconds: float, rate: int, voice: str = "assistant") -> NDArray[Any]:
    (audio, own_rate), frames = _voice(voice), round(seconds * rate)
    pieces: list[NDArray[Any]] = []
    while sum(map(len, pieces)) < frames:
        pieces.append(soxr.resample(audio, own_rate * rng.uniform(*SPEED_RANGE), rate))
    return at_level(np.concatenate(pieces)[:frames], SPEECH_DBFS) + noise(rng, frames, BREATH_DBFS)


def random_paths(rng: np.random.Generator, loudspeakers: int, rate: int) -> NDArray[Any]:
    """(loudspeakers, taps) to one random place in a small room, at about unit gain."""
    mic, *sources = rng.uniform((1.0, 1.0, 0.7), (3.0, 2.6, 1.5), (loudspeakers + 1, 3))
    paths = np.stack([room_response(ROOM_M, T60_S, at, mic, rate, round(RESPONSE_S * rate)) for at in sources])
    return np.asarray(paths / np.sqrt(np.square(paths).sum(1).mean()))


def echo_of(far_end: NDArray[Any], paths: NDArray[Any], delay_frames: float = 0.0) -> NDArray[Any]:
    """The far end (frames[, loudspeakers]) through `paths`, later by any fraction of a frame, or earlier."""
    size = 2 ** int(np.ceil(np.log2(len(far_end) + paths.shape[1] + abs(delay_frames))))
    spectrum = (np.fft.rfft(far_end.reshape(len(far_end), -1).T, size) * np.fft.rfft(paths, size)).sum(0)
    return np.fft.irfft(spectrum * np.exp(-2j * np.pi * np.fft.rfftfreq(size) * delay_frames))[: len(far_end)]
