"""What a call is made of: voices, music, tones, loudspeaker layouts and rooms."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from rtaec.errors import InputError
from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, speech
from rtaec.support.samples import Frames

POOL_S = 150  # of each side's speech, from which all its turns are cut
RESPONSE_S = 0.25
# The loudspeakers' signals, from two unrelated sounds.
LAYOUTS: dict[str, Callable[[Frames, Frames], list[Frames]]] = {
    "mono": lambda a, _: [a],
    "the same on both sides": lambda a, _: [a, a],
    "panned": lambda a, _: [a, 0.4 * a],
    "one side only": lambda a, _: [0 * a, a],
    "out of phase": lambda a, _: [a, -a],
    "one side later": lambda a, _: [a, 0.7 * np.roll(a, 9)],
    "stereo": lambda a, b: [a + 0.3 * b, 0.3 * a + b],
    "three from one": lambda a, _: [0.7 * a, a, 0.2 * a],
    "two of six": lambda a, _: [a, a, *[0 * a] * 4],
    "eight from two": lambda a, b: [(share * a + (1 - share) * b) / 2 for share in np.arange(8, dtype="f4") / 7],
}


def hiss(rng: Generator, shape: int | tuple[int, ...], dbfs: float) -> Frames:
    return rng.standard_normal(shape, np.float32) * np.float32(10 ** (dbfs / 20))


@functools.lru_cache(12)
def _pool(rate: int, near: bool, folder: Path | None) -> Frames:
    """The two sides share no voice."""
    if folder is None:
        voices = ["user"] if near else ["assistant", "caller"]
        pieces = [speech(np.random.default_rng(0), POOL_S / len(voices), rate, voice) for voice in voices]
    else:
        files = sorted(path for path in folder.rglob("*") if path.suffix in (".wav", ".flac"))
        if len(files) < 2:
            raise InputError(f"{folder} must hold at least two .wav or .flac files of speech, one talker each")
        read = (soundfile.read(path, POOL_S * 1000, always_2d=True) for path in files[near::2][:40])
        pieces = [at_level(soxr.resample(audio[:, 0], own_rate, rate), SPEECH_DBFS) for audio, own_rate in read]
    return np.resize(np.concatenate(pieces), max(POOL_S * rate, sum(map(len, pieces)))).astype(np.float32)


def talk(rng: Generator, frames: int, rate: int, near: bool, folder: Path | None) -> Frames:
    pool = _pool(rate, near, folder)
    start = rng.integers(len(pool) - frames)
    return pool[start : start + frames]


def tone(rng: Generator, frames: int, rate: int) -> Frames:
    """As a line that rings, or is on hold."""
    phase = 2 * np.pi * rng.choice([425, 440, 1000]) / rate * np.arange(frames)
    return at_level(np.sin(phase), SPEECH_DBFS).astype(np.float32)


def music(rng: Generator, frames: int, rate: int) -> Frames:
    """Plucked chords and a drum, on a beat."""
    time = np.arange(round(rng.uniform(0.25, 0.5) * rate), dtype=np.float32) / rate
    pitches_hz = 110 * 2 ** (np.arange(30) / 12)
    notes = [sum(np.sin(2 * np.pi * float(hz * n) * time) / n for n in range(1, 7)) for hz in pitches_hz]
    beats = [
        sum(notes[n] for n in rng.integers(len(notes), size=3)) * np.exp(-4 * time)
        + hiss(rng, len(time), 0) * np.exp(-30 * time)
        for _ in range(frames // len(time) + 1)
    ]
    return at_level(np.concatenate(beats)[:frames], SPEECH_DBFS).astype(np.float32)


def room(rng: Generator, microphones: int, loudspeakers: int, rate: int) -> Frames:
    """(microphones, loudspeakers, taps) at unit gain: a direct sound, and reverberation of 0.2 to 0.4 s."""
    time = np.arange(round(RESPONSE_S * rate)) / rate
    paths = hiss(rng, (microphones, loudspeakers, len(time)), 0) * 10 ** (-3 * time / rng.uniform(0.2, 0.4))
    paths *= rng.uniform(0.3, 1.5) / np.linalg.norm(paths, axis=2, keepdims=True)
    for path in paths.reshape(-1, len(time)):
        first = rng.integers(rate // 500)
        path[:first], path[first] = 0, 1
    return np.asarray(paths / np.linalg.norm(paths, axis=2, keepdims=True), np.float32)
