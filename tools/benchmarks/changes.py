"""Scenes in which the echo changes suddenly and nobody talks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise
from tools.paper.data import Talkers

RATE, SECONDS, CHANGE_S = 16000, 18, 12
DELAY, NOISE_DBFS = 800, -70.0


class Change(NamedTuple):
    name: str
    far_end: NDArray[Any]
    mic: NDArray[Any]
    judged: slice


def from_onset(rir: NDArray[Any]) -> NDArray[Any]:
    """A response from 1 ms before its peak, with unit energy."""
    return np.asarray(rir[max(0, np.abs(rir).argmax() - RATE // 1000) :] / np.linalg.norm(rir))


def changes(rng: np.random.Generator, talkers: Talkers, rirs: NDArray[Any]) -> Iterator[Change]:
    """`rirs` are (positions, taps) at RATE."""
    far, time = at_level(talkers.draw(rng, SECONDS, RATE)[0], SPEECH_DBFS), np.arange(SECONDS * RATE) / RATE
    here, there = map(from_onset, rng.permutation(rirs)[:2])
    after, judged = time >= CHANGE_S, slice(CHANGE_S * RATE, (CHANGE_S + 3) * RATE)

    def heard(played: NDArray[Any], path: NDArray[Any] = here, delay: float = DELAY) -> NDArray[Any]:
        return echo_of(played, path[None], delay) + noise(rng, len(played), NOISE_DBFS)

    top, peaks = np.percentile(np.abs(far), 90), uniform_filter1d(maximum_filter1d(np.abs(far), 800), 400)
    for name, changed in {
        "nothing changes": heard(far),
        "the volume drops by 6 dB": heard(far / 2),
        "the loudspeaker clips": heard(far.clip(-top, top)),
        "a limiter sets in": heard(far / np.maximum(1, peaks / (2 * top))),
        "a 20 ms packet is skipped": heard(far, delay=DELAY - 0.02 * RATE),
        "the microphone moves": heard(far, there),
    }.items():
        yield Change(name, far, np.where(after, changed, heard(far)), judged)
    chime = 0.2 * after * np.sin(2 * np.pi * rng.uniform(500, 1500) * time) * np.exp(-10 * np.abs(time - CHANGE_S))
    yield Change("the first sound is a chime", chime, heard(chime), judged)
