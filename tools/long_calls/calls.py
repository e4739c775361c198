"""A seeded call: its set-up, and one spell after another, each of which begins with an event."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soxr
from numpy.random import Generator
from scipy import signal

from rtaec.config import Config
from rtaec.support.samples import Frames
from tools.long_calls.sounds import LAYOUTS, hiss, music, room, talk, tone

SPELL_S = 24
ALONE_S, TALK_S = (10, 18), (18, 24)  # in a spell: where the echo is judged, and where the user talks over it
NOISE_DBFS, VOICE_DB = -75.0, -4.0  # the room's noise, and the user's level against the far end's
SMEAR_S = 0.05  # a gain per bin spreads a sound over its frame, and so at most this far
PAST_S = 1.5  # of the far end, which still sounds in the next spell
# What these change stays changed.
LASTING = ("volume", "moved", "delay", "late far end", "drift", "far end's level", "DC")
# These last for one spell, or for its first seconds.
PASSING = (
    "nothing", "headphones", "headphones", "muted microphone", "silence", "tone", "music", "fan", "double talk",
    "clipping", "click in the microphone", "click in the far end", "dropouts",
)  # fmt: skip
WITHOUT_ECHO = ("headphones", "muted microphone", "silence")
# What becomes of an array's channels. The first is the one that a beam starts from, so that is the one to fail.
ARRAYS: dict[str, Callable[[Frames], Any]] = {
    "healthy": lambda mic: mic,
    "duplicated": lambda mic: mic[:, :1].repeat(mic.shape[1], 1),
    "nearly duplicated": lambda mic: mic[:, :1] + np.float32(1e-4) * mic,
    "partly dead": lambda mic: np.c_[0 * mic[:, :1], mic[:, 1:]],
    "partly reversed": lambda mic: np.c_[mic[:, :-1], -mic[:, -1:]],
}
ARRAY_SHARE = 0.2  # of the calls whose preset can form a beam


@dataclasses.dataclass(frozen=True)
class Setup:
    rate: int
    layout: str
    preset: str
    microphones: int
    bank: str  # none, "right", "wrong" or "learnt"
    queued: bool
    array: str = "no"  # or one of ARRAYS, whose microphones become one beam

    @property
    def config(self) -> Config:
        return Config.load(self.preset, beamform=self.array != "no")

    @property
    def loudspeakers(self) -> int:
        return len(LAYOUTS[self.layout](*np.zeros((2, 1), np.float32)))

    def __str__(self) -> str:
        feed = "queued" if self.queued else "paired"
        mics = f"{self.microphones} mic(s)" + f" in a {self.array} array" * (self.array != "no")
        return f"{self.rate} Hz, {self.layout}, {self.preset}, {mics}, {self.bank} bank, {feed}"


def _pick(rng: Generator, odds: dict[Any, float]) -> Any:
    return list(odds)[rng.choice(len(odds), p=np.array(list(odds.values())) / sum(odds.values()))]


def draw_setup(rng: Generator) -> Setup:
    """What costs the most comes up the least."""
    preset = _pick(rng, {"default": 5, "low-latency": 2, "recognition": 1, "paper": 1})
    setup = Setup(
        rate=_pick(rng, {8000: 6, 16000: 20, 24000: 1, 44100: 1, 48000: 1}),
        layout=_pick(rng, dict.fromkeys(LAYOUTS, 3) | {"three from one": 2, "two of six": 0.7, "eight from two": 0.3}),
        preset=preset,
        microphones=_pick(rng, {1: 24, 2: 3, 4: 1}),
        bank=_pick(rng, {"no": 9, "right": 1, "wrong": 1, "learnt": preset != "paper"}),
        queued=preset != "paper" and rng.random() < 0.3,
    )
    (own,) = rng.spawn(1)
    if preset == "paper" or own.random() >= ARRAY_SHARE:
        return setup
    microphones, array = _pick(own, {2: 6, 3: 2, 4: 2, 8: 1}), _pick(own, dict.fromkeys(ARRAYS, 1))
    return dataclasses.replace(setup, microphones=microphones, array=array)


class Spell(NamedTuple):
    event: str
    far_end: Frames
    replies: list[slice]  # of the far end, which is silent between them
    mic: Frames
    echo: Frames
    voice: Frames
    noise_dbfs: float
    carried: float  # power that may reach its first second from before: the last moments, and a step of the DC


class Call:
    def __init__(self, rng: Generator, setup: Setup, speech: Path | None = None) -> None:
        self._rng, self._setup, self._speech = rng, setup, speech
        self.paths = room(rng, setup.microphones, setup.loudspeakers, setup.rate)
        self._gain, self._far_gain, self._offset, self._dc, self._drift = 0.5, 1.0, 0.0, 0.0, 0.0
        self._last = 0.0
        self._delay_s = 0.0 if setup.preset == "paper" else 0.04  # negative if the far end comes after its echo
        self._played = self._given = np.zeros((self._at(PAST_S), setup.loudspeakers), np.float32)

    def _at(self, seconds: float) -> int:
        return round(seconds * self._setup.rate)

    def _change(self, event: str) -> None:
        rng, setup = self._rng, self._setup
        if event == "volume":
            self._gain = 10 ** rng.uniform(-1.2, 0)
        elif event == "moved":
            self.paths = room(rng, setup.microphones, setup.loudspeakers, setup.rate)
        elif event == "delay":
            self._delay_s = rng.uniform(0.01, 0.6)
        elif event == "late far end":
            self._delay_s = -rng.uniform(0.01, 0.15)
        elif event == "drift":
            self._drift = rng.choice([0, rng.uniform(-200e-6, 200e-6)])
        elif event == "far end's level":
            self._far_gain = 10 ** rng.uniform(-1, 0.3)
        elif event == "DC":
            self._offset = rng.choice([0, 0.05])

    def _far_end(self, event: str) -> tuple[Frames, Frames, list[slice]]:
        """As it is handed over, as it is played, and its replies. A queued one starts up to 0.2 s later."""
        rng, rate, count = self._rng, self._setup.rate, self._at(SPELL_S)
        make = {"tone": tone, "music": music}.get(event)
        sounds = [make(rng, count, rate) if make else talk(rng, count, rate, False, self._speech) for _ in "ab"]
        sound = np.stack(LAYOUTS[self._setup.layout](*sounds), 1) * np.float32(self._far_gain)
        given, played, replies, start = np.zeros_like(sound), np.zeros_like(sound), [], 0
        while event != "silence" and start < count - rate:
            reply = slice(start, min(count - rate // 2, start + self._at(rng.uniform(3, 9))))
            wait = self._at(rng.uniform(0, 0.2)) * self._setup.queued
            given[reply] = played[start + wait : reply.stop + wait] = sound[reply]
            replies.append(reply)
            start = reply.stop + self._at(rng.uniform(0.5, 1.5))
        return given, played, replies

    def _echo(self, played: Frames) -> Frames:
        """`played` begins PAST_S before the spell."""
        rate, count = self._setup.rate, self._at(SPELL_S)
        echo = signal.oaconvolve(played.T[None], self.paths, axes=2).sum(1).T * np.float32(self._gain)
        echo = np.ascontiguousarray(echo[self._at(PAST_S - max(0, self._delay_s)) :])
        if self._drift:
            echo, self._delay_s = (
                soxr.resample(echo, rate, rate * (1 + self._drift)),
                self._delay_s + self._drift * SPELL_S,
            )
        return np.asarray(echo[:count])

    def _spell(self, event: str) -> Spell:
        rng, rate, count, past = self._rng, self._setup.rate, self._at(SPELL_S), self._at(PAST_S)
        before = self._dc
        self._change(event)
        self._dc = self._offset * (event != "muted microphone")
        given, played, replies = self._far_end(event)
        self._played, self._given = (
            np.r_[old[-past:], new] for old, new in ((self._played, played), (self._given, given))
        )
        late = self._at(max(0, -self._delay_s))
        far_end = self._given[past - late :][:count].copy()
        replies = [slice(reply.start + late, reply.stop + late) for reply in replies]
        time = np.arange(count)[:, None] / rate
        echo = self._echo(self._played) * (event not in ("headphones", "muted microphone"))
        talking = (time >= TALK_S[0]) | ((time < 6) & (event == "double talk"))
        voice = talk(rng, count, rate, True, self._speech)[:, None] * talking * np.float32(10 ** (VOICE_DB / 20))
        noise_dbfs = NOISE_DBFS + 25 * (event == "fan")
        mic = echo + voice + hiss(rng, echo.shape, noise_dbfs) + np.float32(self._dc)
        if event == "clipping":
            mic[: self._at(4)] = (40 * (mic[: self._at(4)] - self._dc) + self._dc).clip(-1, 1)
        elif event.startswith("click"):
            (mic if "microphone" in event else far_end)[self._at(rng.uniform(1, 3))] = rng.choice([1, 32767])
        elif event == "dropouts":
            for start in rng.integers(self._at(5), size=10):
                mic[start : start + self._at(rng.uniform(0.01, 0.3))] = 0
        elif event == "muted microphone":
            mic, voice = 0 * mic, 0 * voice
        if self._setup.array != "no":
            mic = ARRAYS[self._setup.array](mic)
        carried, self._last = (self._dc - before) ** 2 + self._last, float(mic[-self._at(SMEAR_S) :].var()) * SMEAR_S
        return Spell(event, far_end, replies, mic, echo, voice[:, 0], noise_dbfs, carried)

    def __iter__(self) -> Iterator[Spell]:
        yield self._spell("nothing")
        while True:
            yield self._spell(str(self._rng.choice(LASTING + PASSING)))
