"""Simulate scenes from a corpus, and store them as training examples. Shards that exist are kept."""

from pathlib import Path

import numpy as np

from rtaec.support.progress import progress
from tools.train.corpus import load_corpus
from tools.train.examples import make_example

SHARD_SCENES = 100


def simulate(corpus_folder: Path, work: Path, seeds: range, scenes: int = SHARD_SCENES) -> None:
    corpus = load_corpus(corpus_folder, work / "corpus")
    missing = [seed for seed in seeds if not (work / f"shard-{seed:05}.npy").exists()]
    with progress("simulating", len(missing) * scenes) as advance:
        for seed in missing:
            examples = []
            for scene in range(scenes):
                examples.append(make_example(np.random.default_rng([seed, scene]), corpus))
                advance(1)
            np.save(partial := work / f"partial-{seed}.npy", np.concatenate(examples))
            partial.replace(work / f"shard-{seed:05}.npy")
