"""Batches whose rows each walk through one scene after another, so that the LSTM's state can be carried on."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.errors import InputError
from tools.train.examples import RECORD

CARRY_ON = 0.15  # share of scenes that begin in the state that the last one left, as hours into a stream


class Batches:
    def __init__(self, work: Path, rows: int, seed: int) -> None:
        self._work, self._rng = work, np.random.default_rng(seed)
        self._scenes: list[NDArray[Any]] = []
        self._rows: list[NDArray[Any]] = [np.zeros(0, RECORD)] * rows

    def _shuffle(self) -> None:
        """Each pass looks for shards anew, so that they can be simulated meanwhile."""
        for path in sorted(self._work.glob("shard-*.npy")):
            shard = np.asarray(np.load(path, mmap_mode="r"))
            if shard.dtype != RECORD:
                raise InputError(f"{path} is from another version of the features; delete it and simulate again")
            self._scenes += np.split(shard, np.flatnonzero(shard["first"])[1:])
        if not self._scenes:
            raise InputError(f"{self._work} holds no examples; run python -m tools.train.simulate first")
        self._scenes = [self._scenes[number] for number in self._rng.permutation(len(self._scenes))]

    def take(self) -> dict[str, NDArray[Any]]:
        """The next chunk of each row. "first" marks those whose state is to be cleared."""
        for row, left in enumerate(self._rows):
            if not len(left):
                if not self._scenes:
                    self._shuffle()
                self._rows[row] = self._scenes.pop()
        batch = {name: np.stack([left[name][0] for left in self._rows]) for name in RECORD.names or ()}
        batch["first"] &= self._rng.random(len(self._rows)) > CARRY_ON
        self._rows = [left[1:] for left in self._rows]
        return batch
