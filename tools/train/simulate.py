"""Simulate scenes from a corpus, and store them as training examples. Shards that exist are kept."""

import argparse
from pathlib import Path

import numpy as np

from rtaec.cli.options import number
from rtaec.support.progress import progress
from tools.tool import run_tool
from tools.train.corpus import load_corpus
from tools.train.examples import make_example
from tools.train.scenes import FOCUSES

SHARD_SCENES = 100


def simulate(corpus_folder: Path, work: Path, seeds: range, focus: str = "all", scenes: int = SHARD_SCENES) -> None:
    corpus = load_corpus(corpus_folder, work / "corpus")
    missing = [seed for seed in seeds if not (work / f"shard-{seed:05}.npy").exists()]
    with progress("simulating", len(missing) * scenes) as advance:
        for seed in missing:
            examples = []
            for scene in range(scenes):
                examples.append(make_example(np.random.default_rng([seed, scene]), corpus, focus))
                advance(1)
            np.save(partial := work / f"partial-{seed}.npy", np.concatenate(examples))
            partial.replace(work / f"shard-{seed:05}.npy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="holds the folders speech, noise, music and rooms")
    parser.add_argument("work", type=Path, help="receives about 1 MB for each scene")
    parser.add_argument("--shards", type=number(int, 1, 10**4), default=120, help=f"of {SHARD_SCENES} scenes each")
    parser.add_argument("--first", type=number(int, 0, 10**4), default=0, help="the first shard's number, and seed")
    parser.add_argument("--focus", choices=FOCUSES, default="all", help="a kind of scene to dwell on")
    args = parser.parse_args()
    simulate(args.corpus, args.work, range(args.first, args.first + args.shards), args.focus)


if __name__ == "__main__":
    run_tool(main)
