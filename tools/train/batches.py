"""Batches whose rows each walk through one scene after another, so that the LSTM's state can be carried on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.features import FEATURES, LOG_SCALE
from rtaec.dsp.suppress.in_step import STEP_FEATURES
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE, triangles
from tools.train.examples import RECORD, STEPS_PER_UNIT

CARRY_ON = 0.15  # share of scenes that begin in the state that the last one left, as hours into a stream
# If a scene's chunks came in consecutive steps, the weights would learn that scene, and the LSTM not to remember it.
LANES = 24
# The uses of a scene are spread evenly over the arrival of this many new ones, so that the weights have forgotten it
# in between. As many are on disk at a time. A short run spreads them over that share of its scenes.
SPREAD_SCENES, SPREAD_SHARE = 14000, 0.3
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


def plan(rng: np.random.Generator, scenes: int, uses: int) -> NDArray[Any]:
    """The numbers of the scenes in the order of their use. Each comes `uses` times."""
    gap = min(SPREAD_SCENES, SPREAD_SHARE * scenes) / uses
    later = np.r_[np.zeros((1, scenes)), np.arange(1, uses)[:, None] + rng.uniform(-0.2, 0.2, (uses - 1, scenes))]
    return np.argsort((np.arange(scenes) + gap * later).ravel(), kind="stable") % scenes


class Batches:
    """There are LANES of them, which take turns; `lane` is the number of the one last taken."""

    def __init__(
        self, scene: Callable[[int], NDArray[Any]], scenes: int, uses: int, rows: int, lanes: int = LANES
    ) -> None:
        self._scene, self._rng, self.lane = scene, np.random.default_rng(0), -1
        self._plan, self._drawn = plan(self._rng, scenes, uses), 0
        self._places = np.zeros((lanes, rows, 2), np.int64)  # each row's scene, and how many of its chunks are left
        self._colours = np.zeros((lanes, rows, 1, FEATURES), np.int8)

    def state_dict(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_rng", "lane", "_drawn", "_places", "_colours")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def progress(self) -> float:
        """The share of the plan that has been drawn."""
        return min(1, self._drawn / len(self._plan))

    def first_needed(self) -> int:
        """No scene before this one will be read again."""
        return int(np.r_[self._plan[self._drawn :], self._places[..., 0].ravel()].min())

    def take(self) -> dict[str, NDArray[Any]]:
        """The next chunk of each row of the next lane. "first" marks those whose state is to be cleared."""
        self.lane = (self.lane + 1) % len(self._places)
        places, colours = self._places[self.lane], self._colours[self.lane]
        for row in np.flatnonzero(places[:, 1] == 0):
            number, self._drawn = int(self._plan[min(self._drawn, len(self._plan) - 1)]), self._drawn + 1
            places[row], colours[row] = (number, len(self._scene(number))), _colouring(self._rng)
        chunks = [self._scene(number)[-left] for number, left in places.tolist()]
        batch = {name: np.stack([chunk[name] for chunk in chunks]) for name in RECORD.names or ()}
        batch["first"] &= self._rng.random(len(places)) > CARRY_ON
        batch["features"] += colours * (np.abs(batch["features"]) < UNCOLOURED)
        places[:, 1] -= 1
        return batch
