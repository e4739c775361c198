"""Batches whose rows each walk through one scene after another, so that the LSTM's state can be carried on."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.features import FEATURES, LOG_SCALE
from rtaec.dsp.suppress.in_step import STEP_FEATURES
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE, triangles
from rtaec.errors import InputError
from tools.train.examples import RECORD, STEPS_PER_UNIT

CARRY_ON = 0.15  # share of scenes that begin in the state that the last one left, as hours into a stream
# If a scene's chunks came in consecutive steps, the weights would learn that scene, and the LSTM not to remember it.
LANES = 24
# Only this many of the newest scenes are drawn from, so that each is used about equally often. That should be
# two or three times: by the seventh, the network knows a scene by heart and gains nothing on new ones.
RECENT_SCENES = 4000
COLOUR_DB = 3.5  # a scene gets a new colour each time, or the network would know it again by its spectrum
MOST_COLOUR, UNCOLOURED = 24, 100  # as stored; larger features are digital silence or at their limit
# The first feature and the number of bands of each level, as features.describe lays them out.
MIC_LEVELS = (*((row * FINE, FINE) for row in range(4)), *((6 * FINE + row * COARSE, COARSE) for row in range(2)))
FAR_LEVELS = (
    (4 * FINE, FINE),
    *((6 * FINE + row * COARSE, COARSE) for row in range(2, 5)),
    (FEATURES - STEP_FEATURES - COARSE, COARSE),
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

    def __init__(self, rows: int, lanes: int = LANES) -> None:
        self._rng, self.lane = np.random.default_rng(0), -1
        self._shards: list[NDArray[Any]] = []
        self._scenes: list[tuple[int, int, int]] = []  # the shard, the first chunk, and the one after the last
        self._places = np.zeros((lanes, rows, 3), np.int64)  # what is left of each row's scene
        self._colours = np.zeros((lanes, rows, 1, FEATURES), np.int8)

    def state_dict(self) -> dict[str, Any]:
        return {"rng": self._rng, "lane": self.lane, "places": self._places, "colours": self._colours}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rng, self.lane, self._places, self._colours = (state[key] for key in self.state_dict())

    def _open(self, path: Path) -> None:
        shard = np.asarray(np.load(path, mmap_mode="r"))
        if shard.dtype != RECORD:
            raise InputError(f"{path} is from another version of the features; delete it and simulate again")
        starts = [*np.flatnonzero(shard["first"]).tolist(), len(shard)]
        self._scenes += [(len(self._shards), *chunks) for chunks in itertools.pairwise(starts)]
        self._shards.append(shard)

    def take(self, shards: list[Path]) -> dict[str, NDArray[Any]]:
        """The next chunk of each row of the next lane. "first" marks those whose state is to be cleared.

        A row that has finished its scene draws one from these `shards`, a list that only ever grows.
        """
        for path in shards[len(self._shards) :]:
            self._open(path)
        self.lane = (self.lane + 1) % len(self._places)
        places, colours = self._places[self.lane], self._colours[self.lane]
        for row in np.flatnonzero(places[:, 1] == places[:, 2]):
            age = self._rng.integers(min(RECENT_SCENES, len(self._scenes)))
            places[row], colours[row] = self._scenes[-1 - age], _colouring(self._rng)
        batch = {name: np.stack([self._shards[n][name][at] for n, at, _ in places]) for name in RECORD.names or ()}
        batch["first"] &= self._rng.random(len(places)) > CARRY_ON
        batch["features"] += colours * (np.abs(batch["features"]) < UNCOLOURED)
        places[:, 1] += 1
        return batch
