"""Sounds in the room while the far end talks: what is left of them, and whether they count as talk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from rtaec import EchoCanceller
from rtaec.errors import InputError
from rtaec.evaluation.measures import window_powers
from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise
from tools.benchmarks.changes import DELAY, NOISE_DBFS, RATE, from_onset
from tools.paper.data import Talkers

START_S, LONGEST_S = 6, 6  # of the sound
WINDOW_S, HOLE = 0.1, 0.1  # a hole is a window of the sound that comes out with less than this share of its power
STEP = 320  # samples between two looks at `talking`


class RoomScene(NamedTuple):
    kind: str
    mic: NDArray[Any]
    far_end: NDArray[Any]
    sound: NDArray[Any]


def room_scenes(rng: np.random.Generator, talkers: Talkers, rirs: NDArray[Any], folder: Path) -> Iterator[RoomScene]:
    """One for each file KIND_NAME.flac, which is as loud as the echo."""
    if not (paths := sorted(folder.glob("*_*.flac"))):
        raise InputError(f"{folder} holds no sounds; name them KIND_NAME.flac, as in sung_alto.flac")
    for path in paths:
        audio, rate = soundfile.read(path, always_2d=True)
        sound = at_level(soxr.resample(audio[:, 0], rate, RATE)[: LONGEST_S * RATE], SPEECH_DBFS)
        sound = np.pad(sound, (START_S * RATE, RATE - len(sound) % RATE))
        far_end = talkers.draw(rng, len(sound) / RATE, RATE)[0]
        echo = at_level(echo_of(far_end, from_onset(rng.choice(rirs))[None], DELAY), SPEECH_DBFS)
        yield RoomScene(path.stem.split("_")[0], echo + sound + noise(rng, len(echo), NOISE_DBFS), far_end, sound)


def holes(scene: RoomScene, out: NDArray[Any]) -> float:
    wanted, got = (window_powers(x, RATE, WINDOW_S) for x in (scene.sound, out))
    return float(np.mean((got < HOLE * wanted)[wanted > wanted.max() / 30]))


def talk_starts_s(mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
    """The times at which `talking` turns true."""
    canceller, flags = EchoCanceller(RATE), [False]
    for piece in zip(mic.reshape(-1, STEP), far_end.reshape(-1, STEP), strict=True):
        canceller.process(*piece)
        flags.append(canceller.talking)
    return np.flatnonzero(np.diff(np.array(flags, int)) > 0) * STEP / RATE


def counts_as_talk(scene: RoomScene) -> bool:
    return len(talk_starts_s(scene.mic, scene.far_end)) > 0
