"""Make the denoiser's weights from a corpus. Run it again to resume."""

import argparse
from pathlib import Path

from rtaec.cli.options import number
from rtaec.errors import require
from tools.tool import run_tool
from tools.train.corpus import load_corpus

ROUNDS = 1600  # those of the shipped weights


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.denoiser", description=__doc__)
    parser.add_argument("corpus", type=Path, help="a folder for each kind of sound; see docs/model-card.md")
    parser.add_argument("work", type=Path, help="receives the decoded corpus, a checkpoint, and denoiser.npz")
    parser.add_argument("--rounds", type=number(int, 1, 10**6), default=ROUNDS, help="of 72 scenes and 24 steps each")
    parser.add_argument("--threads", type=number(int, 1, 256), default=1)
    args = parser.parse_args()
    require("torch", "train", "training")
    from tools.denoiser.train import train

    train(load_corpus(args.corpus, args.work / "corpus"), args.work, args.rounds, args.threads)


if __name__ == "__main__":
    run_tool(main)
