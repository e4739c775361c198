"""A folder of speech, noise, music and rooms, decoded once to 16 kHz and then memory-mapped."""

from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from rtaec.errors import InputError
from rtaec.support.progress import progress

RATE = 16000
KINDS = ("speech", "noise", "music", "rooms")  # every subfolder whose name starts with one of these is read
SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")
FRAME = 512  # samples over which levels are taken
FULL_SCALE = 32767

Signal = NDArray[Any]


class Collection:
    """Recordings end to end, each with its active level and the level of its own background."""

    def __init__(self, cache: Path, kind: str) -> None:
        self._samples = np.asarray(np.load(cache / f"{kind}.npy", mmap_mode="r"))
        self.lengths, self.levels, self.clean_db = np.load(cache / f"{kind}-index.npy").T
        self._starts = np.concatenate([[0], np.cumsum(self.lengths)]).astype(int)

    def whole(self, number: int) -> Signal:
        return self._samples[self._starts[number] : self._starts[number + 1]] / np.float32(self.levels[number])

    def excerpt(self, number: int, start: int, count: int) -> Signal:
        """At an active level of one. It wraps round at the recording's end."""
        own = self._samples[self._starts[number] : self._starts[number + 1]]
        first = own[start % len(own) :][:count]
        return np.concatenate([first, np.resize(own[: count - len(first)], count - len(first))]) / np.float32(
            self.levels[number]
        )


def _decode(path: Path) -> tuple[Signal, list[float]]:
    try:
        audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{error}; remove that file from the corpus") from error
    mono = soxr.resample(audio[:, 0], rate, RATE)
    if len(mono) < FRAME or not mono.any():
        raise InputError(f"{path} is silent or too short; remove it from the corpus")
    mono *= FULL_SCALE / np.abs(mono).max()
    powers = np.square(mono[: len(mono) // FRAME * FRAME]).reshape(-1, FRAME).mean(1)
    active = powers[powers > powers.mean() / 30].mean()
    background = np.percentile(powers[powers > 0], 8)
    return np.rint(mono).astype(np.int16), [len(mono), np.sqrt(active), 10 * np.log10(active / background)]


def load_corpus(folder: Path, cache: Path) -> dict[str, Collection]:
    cache.mkdir(parents=True, exist_ok=True)
    for kind in KINDS:
        if (cache / f"{kind}-index.npy").exists():
            continue
        paths = sorted(path for path in folder.glob(f"{kind}*/**/*") if path.suffix.lower() in SUFFIXES)
        if not paths:
            raise InputError(f"{folder / kind} holds no audio; a corpus needs the folders {', '.join(KINDS)}")
        samples, index = [], []
        with progress(f"decoding {kind}", len(paths)) as advance:
            for audio, facts in map(_decode, paths):
                samples.append(audio)
                index.append(facts)
                advance(1)
        np.save(cache / f"{kind}.npy", np.concatenate(samples))
        np.save(cache / f"{kind}-index.npy", index)
    return {kind: Collection(cache, kind) for kind in KINDS}
