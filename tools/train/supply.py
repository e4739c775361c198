"""Shards of training examples. Other processes simulate them a little ahead of the training, which waits for them.

A shard's number is its seed, so one that has been deleted can be made again.
"""

import math
import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.network import Weights
from rtaec.engine.weights import read_model
from rtaec.errors import InputError
from tools.train.corpus import load_corpus
from tools.train.examples import RECORD, make_example

SHARD_SCENES = 100
SIMULATORS = 4  # processes at most; so many keep up with the training
AHEAD = 12  # shards that are ordered before they are needed, so that no simulator stands idle
# Shares of the run. A beam needs a network for its masks, so the training's own is set aside early on.
MASKS_SHARE, BEAMS_SHARE = 0.15, 0.35
BEAM_EVERY = 10  # one scene in so many is an array's, in the shards after BEAMS_SHARE


def _path(work: Path, shard: int) -> Path:
    return work / f"shard-{shard:05}.npy"


def simulate(corpus_folder: Path, work: Path, seed: int, scenes: int, masks: Path | None) -> Path:
    path = _path(work, seed)
    if not path.exists():
        corpus, weights = load_corpus(corpus_folder, work / "corpus"), Weights(read_model(masks)) if masks else None
        examples = [
            make_example(np.random.default_rng([seed, scene]), corpus, None if scene % BEAM_EVERY else weights)
            for scene in range(scenes)
        ]
        np.save(partial := work / f"partial-{seed}.npy", np.concatenate(examples))
        partial.replace(path)
    return path


def read_scenes(path: Path) -> list[NDArray[Any]]:
    """The chunks of each scene in a shard, memory-mapped."""
    shard = np.asarray(np.load(path, mmap_mode="r"))
    if shard.dtype != RECORD:
        raise InputError(f"{path} is from another version of the features; delete it and simulate again")
    return np.split(shard, np.flatnonzero(shard["first"])[1:])


class Supply:
    def __init__(self, corpus: Path, work: Path, shards: int, shard_scenes: int = SHARD_SCENES) -> None:
        self._corpus, self.work, self._shards, self.shard_scenes = corpus, work, shards, shard_scenes
        self.scenes, self.masks = shards * shard_scenes, work / "masks.npz"  # the training writes the masks' weights
        self._simulator = ProcessPoolExecutor(
            min(os.cpu_count() or 1, SIMULATORS), multiprocessing.get_context("spawn")
        )
        self._orders: dict[int, Future[Path]] = {}
        self._open: dict[int, list[NDArray[Any]]] = {}

    def _order(self, shard: int) -> None:
        masks = self.masks if shard >= math.ceil(BEAMS_SHARE * self._shards) else None
        if shard not in self._orders and (masks is None or masks.exists()):
            self._orders[shard] = self._simulator.submit(
                simulate, self._corpus, self.work, shard, self.shard_scenes, masks
            )

    def scene(self, number: int) -> NDArray[Any]:
        """Its chunks."""
        shard, within = divmod(number, self.shard_scenes)
        if shard not in self._open:
            for coming in range(shard, min(shard + AHEAD, self._shards)):
                self._order(coming)
            self._open[shard] = read_scenes(self._orders[shard].result())
        return self._open[shard][within]

    def discard(self, first_needed: int) -> None:
        """Delete the shards before the one that holds this scene."""
        for shard in range(first_needed // self.shard_scenes):
            self._open.pop(shard, None)
            _path(self.work, shard).unlink(missing_ok=True)

    def close(self) -> None:
        self._simulator.shutdown(cancel_futures=True)
