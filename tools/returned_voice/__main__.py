"""Run seeded calls whose far end holds the user's voice, and list those in which a turn of the user is lost."""

import argparse
import collections
import sys
from pathlib import Path

import numpy as np

from tools.returned_voice.judging import LOST_DB, Verdict, run_call
from tools.tool import markdown_table, run_tool


def _row(supply: str, verdicts: list[Verdict]) -> list[str]:
    worst_db = np.percentile([max(verdict.lost_db) for verdict in verdicts], [50, 99, 100])
    failed = sum(not verdict.kept for verdict in verdicts)
    return [supply, str(len(verdicts)), str(failed), " / ".join(f"{db:.1f}" for db in worst_db)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first call; each further one has the next")
    parser.add_argument("--calls", type=int, default=100)
    parser.add_argument("--speech", type=Path, metavar="FOLDER", help="of real talkers, in place of synthetic ones")
    args, groups = parser.parse_args(), collections.defaultdict(list)
    for seed in range(args.seed, args.seed + args.calls):
        verdict = run_call(seed, args.speech)
        groups[verdict.setup.supply].append(verdict)
        if not verdict.kept:
            print(f"seed {seed}: {verdict}", flush=True)
    header = ["far end", "calls", f"with a turn that loses over {LOST_DB:g} dB", "worst turn, dB: median / 99 % / most"]
    print(markdown_table(header, (_row(supply, verdicts) for supply, verdicts in sorted(groups.items()))))
    sys.exit(not all(verdict.kept for verdicts in groups.values() for verdict in verdicts))


if __name__ == "__main__":
    run_tool(main)
