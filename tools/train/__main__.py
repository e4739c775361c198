"""Make the suppressor's weights from a corpus: simulate scenes, and train on them. Run it again to resume."""

import argparse
import contextlib
import math
from pathlib import Path

from rtaec.cli.options import number
from rtaec.errors import require
from tools.tool import run_tool
from tools.train.corpus import load_corpus
from tools.train.export import exported
from tools.train.supply import SHARD_SCENES, Supply

SHARDS, USES = 460, 4  # those of the shipped weights; with many more uses, the network learns a scene by heart
SHARD_STEPS = 14.6  # that one use of a shard's scenes takes, on average


def size_for(steps: int, most_shards: int) -> tuple[int, int]:
    """The shards and uses of a run of about so many steps."""
    uses = math.ceil(steps / (SHARD_STEPS * most_shards))
    return max(1, round(steps / (SHARD_STEPS * uses))), uses


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.train", description=__doc__)
    parser.add_argument("corpus", type=Path, help="a folder for each kind of sound; see docs/model-card.md")
    parser.add_argument("work", type=Path, help="receives up to 25 GB of scenes, a checkpoint, and suppressor.npz")
    parser.add_argument("--shards", type=number(int, 1, 10**4), default=SHARDS, help=f"of {SHARD_SCENES} scenes each")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--uses", type=number(int, 1, 100), default=USES, help="of each scene")
    length.add_argument("--steps", type=number(int, 1, 10**8), help="about so many, from at most --shards")
    parser.add_argument("--threads", type=number(int, 1, 256), default=1, help="for training")
    parser.add_argument("--begin-with", type=Path, metavar="WEIGHTS", help="exported ones, also of a smaller network")
    args = parser.parse_args()
    require("torch", "train", "training")
    from tools.train.train import train

    layers = exported(args.begin_with) if args.begin_with else None
    shards, uses = size_for(args.steps, args.shards) if args.steps else (args.shards, args.uses)
    load_corpus(args.corpus, args.work / "corpus")
    with contextlib.closing(Supply(args.corpus, args.work, shards)) as supply:
        train(supply, uses, args.threads, layers)


if __name__ == "__main__":
    run_tool(main)
