"""Echo through a device's sound effects, and `talking` amid music and motors.

The effects and the motors are new draws from the families that the network was trained on.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise
from tools.benchmarks.changes import DELAY, NOISE_DBFS, RATE, from_onset
from tools.benchmarks.room import talk_starts_s
from tools.paper.data import Talkers
from tools.train.effects import EFFECTS
from tools.train.machines import machine

SECONDS, JUDGED_S, TALK_S = 20, 4, 12  # a scene, from when on its echo is judged, and from when on the user talks
TRIALS = 8
UNDER_DB = 6  # music and motors under the voice and the echo
WORDS_S, NOTICED_S = (5, 10, 15), 1.2  # a second of speech begins at these times, and must be noticed within this

Audio = NDArray[Any]
Canceller = Callable[[Audio, Audio], Audio]


def _heard(rng: Generator, played: Audio, rirs: Audio) -> Audio:
    return echo_of(played, from_onset(rng.choice(rirs))[None], DELAY)


def _microphone(rng: Generator, played: Audio, rirs: Audio) -> Audio:
    return at_level(_heard(rng, played, rirs), SPEECH_DBFS) + noise(rng, len(played), NOISE_DBFS)


def _through_effect(mic: Audio, far_end: Audio, voice: Audio, cancel: Canceller) -> tuple[float, float]:
    """dB of echo removed before the user talks, and dB of the voice lost."""
    out, alone = cancel(mic + voice, far_end), slice(JUDGED_S * RATE, TALK_S * RATE - RATE // 10)
    kept = np.abs(np.fft.irfft(np.fft.rfft(out) * np.fft.rfft(voice).conj())).max() / (voice @ voice)  # at any latency
    return 10 * np.log10(mic[alone].var() / out[alone].var()), -20 * np.log10(kept)


def effect_rows(talkers: Talkers, music: Talkers, rirs: Audio, cancellers: list[Canceller]) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for name, source in ("speech", talkers), ("music", music):
        for effect in EFFECTS:
            results = []
            for _ in range(TRIALS):
                far_end, voice = source.draw(rng, SECONDS, RATE)[0], talkers.draw(rng, SECONDS, RATE)[1]
                mic = _microphone(rng, effect(rng, far_end.astype(np.float32)), rirs)
                voice[: TALK_S * RATE] = 0
                results.append([_through_effect(mic, far_end, voice, cancel) for cancel in cancellers])
            cells = (f"{removed:.0f} / {lost:.1f}" for removed, lost in np.mean(results, 0))
            yield [f"{name},{effect.__name__.replace('_', ' ')}", *cells]


def amid_rows(talkers: Talkers, music: Talkers, rirs: Audio) -> Iterator[list[str]]:
    """The far end talks throughout."""
    rng, time_s = np.random.default_rng(0), np.arange(SECONDS * RATE) / RATE
    talking = np.any([(start <= time_s) & (time_s < start + 1) for start in WORDS_S], 0)
    for name in "music", "a motor":
        seen, false = 0, 0
        for _ in range(2 * TRIALS):
            far_end, voice, _ = talkers.draw(rng, SECONDS, RATE)
            sound = music.draw(rng, SECONDS, RATE)[0] if name == "music" else machine(rng, len(voice))
            mic = _microphone(rng, far_end, rirs) + at_level(_heard(rng, sound, rirs), SPEECH_DBFS - UNDER_DB)
            starts_s = talk_starts_s(mic + voice * talking, far_end)
            seen += sum(any((start <= starts_s) & (starts_s < start + NOTICED_S)) for start in WORDS_S)
            false += len(talk_starts_s(mic, far_end))
        yield [name, f"{seen} of {2 * TRIALS * len(WORDS_S)}", f"{false} in {2 * TRIALS * SECONDS} s"]
