"""A random call in which the two sides take turns, and the far end holds the user's voice."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rtaec.support.samples import Frames
from tools.long_calls.sounds import hiss, room, talk
from tools.returned_voice.changes import CHANGES, convolve, dry_path

TURN_S, LONG_TURN_S, PAUSE_S = (2.5, 6.0), 15.0, (0.1, 0.6)
LONG_TURN_SHARE = 0.1  # of the user's turns, in which the far end holds nothing but their voice for long
LAGS_MS = ((2, 30), (30, 240), (240, 480))  # of this computer's monitor, a near caller and a distant one
# Whether the loudspeakers sound in each third of the call. Otherwise the user wears headphones.
LISTENING = {
    "loudspeakers": (True, True, True),
    "headphones": (False, False, False),
    "headphones later": (True, False, False),
    "loudspeakers later": (False, True, True),
    "headphones for a while": (True, False, True),
}
ROOMS = ("dry", "reverberant", "a line")
SUPPLIES = ("paired", "captured", "files")


@dataclasses.dataclass(frozen=True)
class Setup:
    supply: str
    changes: tuple[str, ...]
    lag_ms: int
    room: str
    listening: str
    user_first: bool
    rate: int
    loudspeakers: int

    def __str__(self) -> str:
        first = "the user" if self.user_first else "the other side"
        return (
            f"{self.supply}, {' and '.join(self.changes)}, {self.lag_ms} ms, {self.room}, {self.listening}, "
            f"{first} first, {self.rate} Hz, {self.loudspeakers} channels"
        )


class Call(NamedTuple):
    voice: Frames  # the user's, as the microphone hears it
    mic: Frames
    far_end: Frames  # (frames, loudspeakers)
    turns: list[slice]  # the user's


def draw_setup(rng: Generator) -> Setup:
    return Setup(
        supply=str(rng.choice(SUPPLIES, p=(0.4, 0.4, 0.2))),
        changes=tuple(map(str, rng.choice(list(CHANGES), rng.choice([1, 1, 2]), replace=False))),
        lag_ms=int(rng.integers(*LAGS_MS[rng.integers(len(LAGS_MS))])),
        room=str(rng.choice(ROOMS, p=(0.5, 0.4, 0.1))),
        listening=str(rng.choice(list(LISTENING))),
        user_first=bool(rng.random() < 0.3),
        rate=int(rng.choice([8000, 16000, 48000], p=(0.15, 0.8, 0.05))),
        loudspeakers=int(rng.choice([1, 2], p=(0.8, 0.2))),
    )


def _turns(rng: Generator, setup: Setup, frames: int) -> tuple[list[slice], list[slice]]:
    """The user's, and the other side's."""
    users, theirs, start, is_user = list[slice](), list[slice](), 0, setup.user_first
    while start < frames - TURN_S[0] * setup.rate:
        is_long = is_user and rng.random() < LONG_TURN_SHARE
        stop = min(frames, start + round(setup.rate * (LONG_TURN_S if is_long else rng.uniform(*TURN_S))))
        (users if is_user else theirs).append(slice(start, stop))
        start, is_user = stop + round(setup.rate * rng.uniform(*PAUSE_S)), not is_user
    return users, theirs


def _during(sound: Frames, turns: list[slice]) -> Frames:
    kept = np.zeros_like(sound)
    for turn in turns:
        kept[turn] = sound[turn]
    return kept


def _path(rng: Generator, setup: Setup) -> Frames:
    if setup.room == "reverberant":
        return np.asarray(room(rng, 1, 1, setup.rate)[0, 0])
    return dry_path(rng, setup.rate) if setup.room == "dry" else np.ones(1, np.float32)


def _delayed(sound: Frames, frames: int) -> Frames:
    return np.pad(sound, (frames, 0))[: len(sound)]


def _echo(rng: Generator, setup: Setup, far_end: Frames) -> Frames:
    frames = len(far_end)
    echo = np.sum([convolve(channel, _path(rng, setup)) for channel in far_end.T], 0)
    changes = [0, *(rng.uniform((0.2, 0.55), (0.45, 0.8)) * frames).astype(int), frames]
    sounding = np.repeat(LISTENING[setup.listening], np.diff(changes))
    gain = 10 ** (rng.uniform(-18, 6) / 20) / setup.loudspeakers
    return np.asarray(gain * sounding * _delayed(echo, round(rng.uniform(0.005, 0.12) * setup.rate)), np.float32)


def make_call(rng: Generator, setup: Setup, seconds: float, speech: Path | None) -> Call:
    rate, frames = setup.rate, round(seconds * setup.rate)
    users, theirs = _turns(rng, setup, frames)
    voice = convolve(_during(talk(rng, frames, rate, True, speech), users), _path(rng, setup))
    voice *= 10 ** (rng.uniform(-10, 3) / 20)
    returned = near_end = voice + hiss(rng, frames, rng.uniform(-80, -55))
    for change in setup.changes:
        returned = CHANGES[change](rng, returned, rate)
    returned = 10 ** (rng.uniform(-25, 0) / 20) * _delayed(returned, setup.lag_ms * rate // 1000)
    other = _during(talk(rng, frames, rate, False, speech), theirs)
    pans = rng.uniform(0.5, 1, (2, setup.loudspeakers))
    far_end = (np.outer(other, pans[0]) + np.outer(returned, pans[1])).astype(np.float32)
    return Call(voice, near_end + _echo(rng, setup, far_end), far_end, users)
