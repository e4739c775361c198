"""Run seeded calls of many troubles, and list the spells in which something that must always hold does not."""

import argparse
import collections
import sys
from pathlib import Path

import numpy as np

from tools.long_calls.calls import SPELL_S
from tools.long_calls.judging import Verdict, run_call
from tools.tool import markdown_table, run_tool


def _row(name: str, verdicts: list[Verdict]) -> list[str]:
    removed = [verdict.removed for verdict in verdicts if not np.isnan(verdict.removed)]
    return [
        name, str(len(verdicts)), str(sum(bool(verdict.faults) for verdict in verdicts)),
        " / ".join(f"{db:.0f}" for db in np.percentile(removed, [50, 1])) if removed else "",
        " / ".join(f"{db:.1f}" for db in np.percentile([verdict.voice_lost for verdict in verdicts], [50, 100])),
        f"{max(verdict.louder for verdict in verdicts):.1f}",
    ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first call; each further one has the next")
    parser.add_argument("--calls", type=int, default=10)
    parser.add_argument("--minutes", type=float, default=20, help="of each call (default 20)")
    parser.add_argument("--speech", type=Path, metavar="FOLDER", help="of real talkers, in place of synthetic ones")
    args, groups = parser.parse_args(), collections.defaultdict(list)
    for seed in range(args.seed, args.seed + args.calls):
        before = "the start"
        for number, (setup, verdict) in enumerate(run_call(seed, round(60 * args.minutes / SPELL_S), args.speech)):
            groups["paper" if setup.preset == "paper" else "queued" if setup.queued else "paired"].append(verdict)
            if verdict.faults:
                print(f"seed {seed} ({setup}), spell {number}, after {before}: {verdict}", flush=True)
            before = verdict.event
    header = [
        "calls",
        "spells",
        "with a fault",
        "removed, dB: median / 1 %",
        "voice lost, dB: median / most",
        "louder, dB",
    ]
    print(markdown_table(header, (_row(name, verdicts) for name, verdicts in sorted(groups.items()))))
    sys.exit(any(verdict.faults for verdicts in groups.values() for verdict in verdicts))


if __name__ == "__main__":
    run_tool(main)
