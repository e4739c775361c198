"""Simulated recordings of calls that hold an echo, a return of the user's voice, or both."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal

RATE = 8000
FAULTS = ("none", "offset", "gaps", "pauses")  # of the recorder

Signal = NDArray[Any]


class Corpus(NamedTuple):
    speech: Sequence[Path]
    music: Sequence[Path]
    rooms: Sequence[Path]


class Call(NamedTuple):
    """Times are in samples of the call itself, of which each track has kept some."""

    mic: Signal
    far_end: Signal  # (samples, loudspeakers)
    mic_kept: NDArray[np.intp]
    far_kept: NDArray[np.intp]
    echo: Signal
    voice: Signal
    echo_delay: int | None  # after the far end
    return_delay: int | None  # after the microphone


@functools.cache
def _decoded(path: Path) -> Signal:
    audio, rate = soundfile.read(path, 1_000_000, dtype="float32", always_2d=True)
    return np.asarray(soxr.resample(audio[:, 0], rate, RATE) / audio[:, 0].std())


def _gain(rng: Generator, least_db: float, most_db: float) -> float:
    return float(10 ** (rng.uniform(least_db, most_db) / 20))


def _sound(rng: Generator, paths: Sequence[Path], count: int) -> Signal:
    pieces: list[Signal] = []
    for number in np.resize(rng.permutation(len(paths)), 100):
        if sum(map(len, pieces)) < count:
            pieces.append(_decoded(paths[int(number)]) * _gain(rng, -3, 3))
    return np.resize(np.concatenate(pieces), count)


def _in_room(rng: Generator, corpus: Corpus, sound: Signal, least_db: float) -> Signal:
    """With the reflections down by as much as `least_db`, as when the source is beside the microphone."""
    response = _decoded(corpus.rooms[int(rng.integers(len(corpus.rooms)))])
    response = response[max(0, np.abs(response).argmax() - 8) :][: RATE // 2].copy()
    response[24:] *= _gain(rng, least_db, 0)
    return np.asarray(signal.oaconvolve(sound, response / np.linalg.norm(response))[: len(sound)])


def _without_bass(rng: Generator, sound: Signal, most_hz: float) -> Signal:
    return np.asarray(signal.lfilter(*signal.butter(2, rng.uniform(50, most_hz), "high", fs=RATE), sound), np.float32)


def _switching(rng: Generator, count: int, on_s: tuple[float, float], off_s: tuple[float, float]) -> NDArray[np.bool_]:
    spells = np.stack([rng.uniform(*on_s, 400), rng.uniform(*off_s, 400)], 1).ravel()
    return np.repeat(np.arange(800) % 2 == 0, (RATE * spells).astype(int))[rng.integers(4 * RATE) :][:count]


def _later(sound: Signal, samples: int) -> Signal:
    return np.pad(sound, (samples, 0))[: len(sound)]


def _returned(rng: Generator, corpus: Corpus, voice: Signal) -> Signal:
    """From a mixer or a line, or from the other side's room, and perhaps chopped by their canceller."""
    if rng.random() < 0.3:
        return voice * _gain(rng, -25, 3)
    returned = _without_bass(rng, _in_room(rng, corpus, voice, -20), 500) * _gain(rng, -35, -3)
    return returned * _switching(rng, len(voice), (0.2, 1), (0.1, 0.6)) if rng.random() < 0.25 else returned


def _echo(rng: Generator, corpus: Corpus, played: Signal) -> Signal:
    """From a mixer or a line, or from a loudspeaker that may distort, or be turned down for a while."""
    if rng.random() < 0.08:
        return played * _gain(rng, -20, 0)
    played = 2 * np.tanh(played / 2) if rng.random() < 0.3 else played
    echo = _without_bass(rng, _in_room(rng, corpus, played, -20), 700) * _gain(rng, -20, 8)
    if rng.random() < 0.2:
        echo *= np.where(_switching(rng, len(echo), (6, 15), (3, 12)), 1, _gain(rng, -50, -6))
    return echo


def _kept(rng: Generator, fault: str, theirs: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    kept = np.ones((2, len(theirs)), bool)
    if fault == "pauses":
        kept[1] = theirs
    for _ in range({"offset": 1, "gaps": int(rng.integers(1, 3))}.get(fault, 0)):
        start = 0 if fault == "offset" else rng.integers(len(theirs) // 6, len(theirs) * 3 // 4)
        kept[rng.integers(2), start : start + round(0.06 * RATE * _gain(rng, 0, 36))] = False
    return [np.flatnonzero(each) for each in kept]


def simulate(rng: Generator, corpus: Corpus, fault: str, has_echo: bool, has_return: bool) -> Call:
    count = int(rng.uniform(10 if fault in ("none", "offset") else 24, 44) * RATE)
    turns_s = (1.5, 4.0) if fault == "pauses" or rng.random() < 0.3 else (3.0, 9.0)
    theirs = _switching(rng, count, turns_s, turns_s)
    mine = ~theirs if rng.random() < 0.75 else _switching(rng, count, turns_s, (0.5, 4))
    if fault != "pauses" and rng.random() < 0.2:  # one side alone, or a far end that never pauses
        theirs[:] = has_echo or rng.random() < 0.5
        mine &= has_return or rng.random() < 0.5
    voice = _sound(rng, corpus.speech[::2], count) * mine * _gain(rng, -8, 4)
    kind = corpus.music if rng.random() < 0.15 else corpus.speech[1::2]
    far_end = np.stack([_sound(rng, kind, count) * theirs for _ in range(1 + (rng.random() < 0.1))])
    echo_delay, return_delay = (int(RATE * least * _gain(rng, 0, 32)) for least in (0.01, 0.04))
    if has_return:
        far_end += _later(_returned(rng, corpus, voice), return_delay)
    echo = has_echo * _later(np.sum([_echo(rng, corpus, played) for played in far_end], 0), echo_delay)
    mic = (voice + echo + rng.standard_normal(count, np.float32) * _gain(rng, -55, -25)) * _gain(rng, -45, -12)
    far_end = (far_end + rng.standard_normal(count, np.float32) * _gain(rng, -70, -40)).T * _gain(rng, -38, -18)
    mic_kept, far_kept = _kept(rng, fault, theirs)
    delays = echo_delay if has_echo else None, return_delay if has_return else None
    return Call(mic[mic_kept], far_end[far_kept], mic_kept, far_kept, echo, voice, *delays)
