"""Batches whose rows each walk through one scene after another, so that the LSTM's state can be carried on."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.features import FEATURES, LOG_SCALE
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE, triangles
from rtaec.errors import InputError
from tools.train.examples import RECORD, STEPS_PER_UNIT

CARRY_ON = 0.15  # share of scenes that begin in the state that the last one left, as hours into a stream
# If a scene's chunks came in consecutive steps, the weights would learn that scene, and the LSTM not to remember it.
LANES = 24
LOOK_EVERY = 1000  # scenes between two looks for new shards
COLOUR_DB = 3.5  # a scene gets a new colour each time, or the network would know it again by its spectrum
MOST_COLOUR, UNCOLOURED = 24, 100  # as stored; larger features are digital silence or at their limit
# The first feature and the number of bands of each level, as features.describe lays them out.
MIC_LEVELS = (*((row * FINE, FINE) for row in range(4)), *((6 * FINE + row * COARSE, COARSE) for row in range(2)))
FAR_LEVELS = (
    (4 * FINE, FINE),
    *((6 * FINE + row * COARSE, COARSE) for row in range(2, 5)),
    (FEATURES - COARSE, COARSE),
)


def _colouring(rng: np.random.Generator) -> NDArray[Any]:
    """What other microphones and loudspeakers would add to the features that are levels. Ratios stay as they are."""
    offsets = np.zeros(FEATURES)
    for starts in (MIC_LEVELS, FAR_LEVELS):
        db = np.interp(np.log1p(np.arange(BINS) / 4), np.linspace(0, np.log(BINS / 4), 6), rng.normal(0, COLOUR_DB, 6))
        for start, bands in starts:
            offsets[start : start + bands] = triangles(bands) @ db / triangles(bands).sum(1)
    return np.rint(offsets / 3 * LOG_SCALE * STEPS_PER_UNIT).clip(-MOST_COLOUR, MOST_COLOUR).astype(np.int8)


class Batches:
    """There are LANES of them, which take turns; `lane` is the number of the one last taken."""

    def __init__(self, work: Path, rows: int, seed: int, lanes: int = LANES) -> None:
        self._work, self._rng, self.lane = work, np.random.default_rng(seed), -1
        self._scenes: list[NDArray[Any]] = []
        self._known: dict[Path, list[NDArray[Any]]] = {}
        self._rows: list[list[NDArray[Any]]] = [[np.zeros(0, RECORD)] * rows for _ in range(lanes)]
        self._colours = np.zeros((lanes, rows, 1, FEATURES), np.int8)

    def _refill(self) -> None:
        """Shards may be simulated meanwhile, and join the pass that is under way."""
        fresh = [path for path in sorted(self._work.glob("shard-*.npy")) if path not in self._known]
        for path in fresh:
            shard = np.asarray(np.load(path, mmap_mode="r"))
            if shard.dtype != RECORD:
                raise InputError(f"{path} is from another version of the features; delete it and simulate again")
            self._known[path] = np.split(shard, np.flatnonzero(shard["first"])[1:])
        if not self._known:
            raise InputError(f"{self._work} holds no examples; simulate some first")
        self._scenes += [scene for path in (fresh if self._scenes else self._known) for scene in self._known[path]]
        self._scenes = [self._scenes[number] for number in self._rng.permutation(len(self._scenes))]

    def take(self) -> dict[str, NDArray[Any]]:
        """The next chunk of each row of the next lane. "first" marks those whose state is to be cleared."""
        self.lane = (self.lane + 1) % len(self._rows)
        rows, colours = self._rows[self.lane], self._colours[self.lane]
        for row, left in enumerate(rows):
            if not len(left):
                if len(self._scenes) % LOOK_EVERY == 0:
                    self._refill()
                rows[row], colours[row] = self._scenes.pop(), _colouring(self._rng)
        batch = {name: np.stack([left[name][0] for left in rows]) for name in RECORD.names or ()}
        batch["first"] &= self._rng.random(len(rows)) > CARRY_ON
        batch["features"] += colours * (np.abs(batch["features"]) < UNCOLOURED)
        rows[:] = [left[1:] for left in rows]
        return batch
