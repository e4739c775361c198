"""rtaec batch"""

import argparse
import collections
import logging
from pathlib import Path
from typing import Any

from rtaec.cli.options import add_command, add_settings, add_track_option, number, read_config
from rtaec.errors import RtaecError


def add_to(commands: Any) -> None:
    parser = add_command(commands, "batch", "clean many recordings on all cores", run)
    add = parser.add_argument
    add(
        "source",
        type=Path,
        help="a folder of NAME_mic and NAME_lpb files, or a CSV list with the columns mic and far_end",
    )
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for the clean files and summary.csv")
    add("--force", action="store_true", help="also redo the pairs that an earlier run finished")
    add_track_option(parser, "--mic-track", "the microphone; a folder's recordings then need no partner")
    add_track_option(parser, "--far-end-track", "the far end")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=number(int, 1, 1024), metavar="N", help="processes (default: one per core)")
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler, whose workers see the same files"
    )
    add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from rtaec.offline.batch import SUMMARY, open_executor, process_batch

    config = read_config(args)
    with open_executor(args.jobs, args.scheduler) as executor:
        outcomes = process_batch(
            args.source, args.output, executor, config=config, bank=args.bank, force=args.force,
            mic_track=args.mic_track, far_end_track=args.far_end_track,
        )  # fmt: skip
    counts, summary = collections.Counter(outcome.status for outcome in outcomes), args.output / SUMMARY
    logging.getLogger("rtaec").info(
        "%d done, %d resumed, %d failed; see %s", counts["done"], counts["resumed"], counts["failed"], summary
    )
    if counts["failed"]:
        raise RtaecError(
            f"{counts['failed']} of {len(outcomes)} pairs failed; mend them, and run again to do just those"
        )
