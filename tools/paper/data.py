"""The paper's room, its signals, and the values of its subspace figure."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from rtaec.bank.named import find_recipe
from rtaec.bank.simulate import read_recipe
from rtaec.errors import InputError
from rtaec.evaluation import scenes

RECIPE = read_recipe(find_recipe("paper-room"))
RATE, TAPS, TRUE_TAPS, SECONDS, SWITCH_S = RECIPE.rate, RECIPE.taps, 4096, 10, 5

# Subspace dimension -> mean system mismatch in dB, from the paper's figure.
PUBLISHED = {
    "global PCA": {1: -0.99, 5: -2.63, 10: -3.64, 50: -5.70, 100: -7.35,
                   200: -9.72, 380: -13.04, 600: -16.04, 800: -17.04},
    "mixture of 40": {1: -3.60, 5: -4.47, 10: -5.12, 50: -8.77, 100: -11.46,
                      190: -12.75, 400: -13.82, 590: -14.86, 900: -16.60},
    "KNN": {0: -6.74, 2: -8.98, 9: -10.92, 39: -12.74, 79: -13.65, 199: -15.19, 379: -16.34, 599: -16.95},
    "oracle": {0: -17.05, 1024: -17.05},
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Experiment:
    title: str
    excitation: str  # noise, talkers or conference
    noise_snr_db: float
    speech_snr_db: float | None = None
    entries: int = 5000


EXPERIMENTS = (
    Experiment("white noise", "noise", 0),
    Experiment("two talkers, double talk", "talkers", 5, 0),
    Experiment("conference", "conference", 10),
    Experiment("two talkers, K = 1000", "talkers", 0, entries=1000),
)


def true_paths(rng: np.random.Generator) -> NDArray[Any]:
    return RECIPE.responses(RECIPE.draw_positions(rng, 1)[0], TRUE_TAPS)


class Talkers:
    """Speech from a folder with one file per talker, or else from the built-in synthetic voices."""

    def __init__(self, folder: Path | None) -> None:
        self._files = (
            [] if folder is None else sorted(f for f in folder.rglob("*") if f.suffix.lower() in (".wav", ".flac"))
        )
        if folder is not None and len(self._files) < len(scenes.VOICES):
            raise InputError(f"{folder} must hold at least {len(scenes.VOICES)} WAV or FLAC files of speech")

    def draw(self, rng: np.random.Generator, seconds: float, rate: int) -> list[NDArray[Any]]:
        """Three different talkers, each from a random point."""
        if not self._files:
            voices = [scenes.speech(rng, 2 * seconds, rate, str(voice)) for voice in rng.permutation(scenes.VOICES)]
        else:
            chosen = rng.choice(len(self._files), len(scenes.VOICES), replace=False)
            recordings = (soundfile.read(self._files[index], always_2d=True) for index in chosen)
            voices = [soxr.resample(audio[:, 0], own_rate, rate) for audio, own_rate in recordings]
        cuts = (np.resize(np.roll(voice, rng.integers(len(voice))), round(seconds * rate)) for voice in voices)
        return [scenes.at_level(cut, scenes.SPEECH_DBFS) for cut in cuts]


def make_trial(
    experiment: Experiment, talkers: Talkers, rng: np.random.Generator
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any]]:
    """(true paths, far end, echo, interference). The conference's far room is the same as the near one."""
    paths, (first, second, near) = true_paths(rng), talkers.draw(rng, SECONDS, RATE)
    if experiment.excitation == "noise":
        far_end = rng.standard_normal((SECONDS * RATE, 2))
    elif experiment.excitation == "talkers":
        far_end = np.stack([first, second], 1)
    else:
        later = np.arange(len(first)) >= SWITCH_S * RATE
        turns = ((first * ~later, true_paths(rng)), (second * later, true_paths(rng)))
        far_end = np.sum([[scenes.echo_of(voice, path[None]) for path in pair] for voice, pair in turns], 0).T
    far_end = scenes.at_level(far_end, scenes.SPEECH_DBFS)
    echo = scenes.echo_of(far_end, paths)
    echo_db = 10 * np.log10(np.mean(echo**2))
    interference = scenes.noise(rng, len(echo), echo_db - experiment.noise_snr_db)
    if experiment.speech_snr_db is not None:
        interference += scenes.at_level(near, echo_db - experiment.speech_snr_db)
    return paths, far_end, echo, interference
