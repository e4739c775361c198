"""Shards of training examples. Other processes simulate them while the network trains; those that exist are kept.

Each shard joins the training at a fixed step, which waits for it, so the weights do not depend on either one's speed.
"""

import math
import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

import numpy as np

from rtaec.dsp.suppress.network import Weights
from rtaec.engine.weights import read_model
from tools.train.corpus import load_corpus
from tools.train.examples import make_example

SHARD_SCENES = 100
SIMULATORS = 4  # processes at most; so many keep up with the training
HEAD_START = 24  # shards with which the training begins
# Shares of the steps. A beam needs a network for its masks, so the training's own is set aside early on.
MASKS_SHARE, BEAMS_SHARE, COMPLETE_SHARE = 0.15, 0.35, 0.92
BEAM_EVERY = 10  # one scene in so many is an array's, in the shards that join after BEAMS_SHARE


def simulate(corpus_folder: Path, work: Path, seed: int, scenes: int, masks: Path | None) -> Path:
    path = work / f"shard-{seed:05}.npy"
    if not path.exists():
        corpus, weights = load_corpus(corpus_folder, work / "corpus"), Weights(read_model(masks)) if masks else None
        examples = [
            make_example(np.random.default_rng([seed, scene]), corpus, None if scene % BEAM_EVERY else weights)
            for scene in range(scenes)
        ]
        np.save(partial := work / f"partial-{seed}.npy", np.concatenate(examples))
        partial.replace(path)
    return path


class Supply:
    def __init__(self, corpus: Path, work: Path, shards: int, steps: int, scenes: int = SHARD_SCENES) -> None:
        self._corpus, self.work, self.shards, self.steps, self._scenes = corpus, work, shards, steps, scenes
        self.masks, self.masks_step = work / "masks.npz", math.ceil(MASKS_SHARE * steps)  # the training writes it then
        self._simulator = ProcessPoolExecutor(
            min(os.cpu_count() or 1, SIMULATORS), multiprocessing.get_context("spawn")
        )
        self._orders: list[Future[Path]] = []

    def _joined(self, step: int) -> int:
        first = min(HEAD_START, self.shards)
        return first + int((self.shards - first) * min(1, step / (COMPLETE_SHARE * self.steps)))

    def at(self, step: int) -> list[Path]:
        """The shards from which this step draws."""
        without_beams = self._joined(math.ceil(BEAMS_SHARE * self.steps))
        for seed in range(len(self._orders), self.shards if step > self.masks_step else without_beams):
            masks = None if seed < without_beams else self.masks
            self._orders.append(self._simulator.submit(simulate, self._corpus, self.work, seed, self._scenes, masks))
        return [order.result() for order in self._orders[: self._joined(step)]]

    def close(self) -> None:
        self._simulator.shutdown(cancel_futures=True)
