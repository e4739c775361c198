"""A folder of sounds and rooms, decoded once to 16 kHz and then memory-mapped."""

from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from rtaec.errors import InputError
from rtaec.support.progress import progress

RATE = 16000
# Every subfolder whose name starts with one of these is read.
KINDS = ("speech", "noise", "music", "rooms", "singing", "non-speech")
CLIPPED_KINDS = ("singing", "non-speech")  # their files hold clips with silence between them
FOREGROUND = ("baby-cry", "dog-bark", "person-sneeze")  # noise files whose names end so count as non-speech
GAP_FRAMES, GAP_DB = 12, -55.0  # silence that parts two clips: 0.4 s, and this far under the loudest frame
SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")
FRAME = 512  # samples over which levels are taken
FULL_SCALE = 32767

Signal = NDArray[Any]


class Collection:
    """Recordings end to end, each with its active level and the level of its own background."""

    def __init__(self, cache: Path, kind: str) -> None:
        self._samples = np.asarray(np.load(cache / f"{kind}.npy", mmap_mode="r"))
        self.lengths, self.levels, self.clean_db = np.load(cache / f"{kind}-index.npy").T
        self.names = np.load(cache / f"{kind}-names.npy")
        self._starts = np.concatenate([[0], np.cumsum(self.lengths)]).astype(int)

    def named(self, *beginnings: str) -> NDArray[Any]:
        return np.flatnonzero([name.startswith(beginnings) for name in self.names])

    def whole(self, number: int) -> Signal:
        return self._samples[self._starts[number] : self._starts[number + 1]] / np.float32(self.levels[number])

    def excerpt(self, number: int, start: int, count: int) -> Signal:
        """At an active level of one. It wraps round at the recording's end."""
        own = self._samples[self._starts[number] : self._starts[number + 1]]
        first = own[start % len(own) :][:count]
        return np.concatenate([first, np.resize(own[: count - len(first)], count - len(first))]) / np.float32(
            self.levels[number]
        )


def _decode(path: Path) -> Signal:
    try:
        audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{error}; remove that file from the corpus") from error
    mono = soxr.resample(audio[:, 0], rate, RATE)
    if len(mono) < FRAME or not mono.any():
        raise InputError(f"{path} is silent or too short; remove it from the corpus")
    return mono * (FULL_SCALE / np.abs(mono).max())


def _frame_powers(audio: Signal) -> Signal:
    return np.square(audio[: len(audio) // FRAME * FRAME]).reshape(-1, FRAME).mean(1)


def _clips(audio: Signal) -> list[Signal]:
    powers = _frame_powers(audio)
    sounding = np.flatnonzero(powers > powers.max() * 10 ** (GAP_DB / 10))
    runs = np.split(sounding, np.flatnonzero(np.diff(sounding) > GAP_FRAMES) + 1)
    return [audio[run[0] * FRAME : (run[-1] + 1) * FRAME] for run in runs if len(run) > 2]


def _facts(audio: Signal) -> list[float]:
    powers = _frame_powers(audio)
    active, background = powers[powers > powers.mean() / 30].mean(), np.percentile(powers[powers > 0], 8)
    return [len(audio), np.sqrt(active), 10 * np.log10(active / background)]


def _paths(folder: Path, kind: str) -> list[Path]:
    def within(name: str) -> set[Path]:
        return {path for path in folder.glob(f"{name}*/**/*") if path.suffix.lower() in SUFFIXES}

    foreground = {path for path in within("noise") if path.stem.endswith(FOREGROUND)}
    return sorted(within(kind) | foreground if kind == "non-speech" else within(kind) - foreground)


def load_corpus(folder: Path, cache: Path) -> dict[str, Collection]:
    cache.mkdir(parents=True, exist_ok=True)
    for kind in KINDS:
        if (cache / f"{kind}-index.npy").exists():
            continue
        if not (paths := _paths(folder, kind)):
            raise InputError(f"{folder / kind} holds no audio; a corpus needs the folders {', '.join(KINDS)}")
        samples, index, names = [], [], []
        with progress(f"decoding {kind}", len(paths)) as advance:
            for path in paths:
                for audio in _clips(_decode(path)) if kind in CLIPPED_KINDS else [_decode(path)]:
                    samples.append(np.rint(audio).astype(np.int16))
                    index.append(_facts(audio))
                    names.append(path.stem.rpartition("_")[2] if path.stem.endswith(FOREGROUND) else path.stem)
                advance(1)
        np.save(cache / f"{kind}.npy", np.concatenate(samples))
        np.save(cache / f"{kind}-names.npy", names)
        np.save(cache / f"{kind}-index.npy", index)
    return {kind: Collection(cache, kind) for kind in KINDS}
