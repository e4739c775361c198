"""rtaec bank measure"""

import argparse
import itertools
import logging
import sys
import time

from rtaec.cli.ignored import warn_ignored
from rtaec.cli.options import channel_list, number
from rtaec.config import MAX_CHANNELS
from rtaec.errors import InputError
from rtaec.support.safe_writing import check_new


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--append", action="store_true", help="add to it if it exists")
    add("--mic", metavar="DEVICE", help="as for rtaec run")
    add("--speaker", metavar="DEVICE", help="as for rtaec run")
    add(
        "--mic-channels",
        type=channel_list,
        metavar="N[,N]",
        help="each gives one entry per position (default 1)",
    )
    add(
        "--loudspeakers",
        type=number(int, 1, MAX_CHANNELS),
        metavar="N",
        help="channels of your far end (default: 2 if there are)",
    )
    add(
        "--positions",
        type=number(int, 1, 100_000),
        metavar="N",
        help="default: ask after each on a terminal, else 1",
    )
    add(
        "--pause",
        type=number(float, 0, 3600),
        default=3.0,
        metavar="S",
        help="between positions, without a terminal (default 3)",
    )
    add(
        "--level-db",
        type=number(float, -80, 0),
        default=-20.0,
        metavar="DB",
        help="the sweep's peak in dBFS (default -20)",
    )
    add(
        "--tail-ms",
        type=number(float, 16, 2000),
        default=256.0,
        metavar="MS",
        help="length to keep (default 256)",
    )


def _ready(position: int, first: bool, pause_s: float) -> bool:
    if not sys.stdin.isatty():
        time.sleep(0 if first else pause_s)
        return True
    print(
        f"Place the microphone for position {position} and keep quiet. Enter measures, q ends: ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    return sys.stdin.readline() in ("\n", "\r\n")


def run(args: argparse.Namespace) -> None:
    from rtaec.bank.edit import Responses, append, locked
    from rtaec.bank.measure import BadTake
    from rtaec.live.commands.measure import measure_position

    check_new(args.output, [], args.force or args.append)
    if args.force and args.append:
        warn_ignored("--force", "with --append, which keeps the earlier positions", "leave out one of them")
    log, asking, kept = logging.getLogger("rtaec"), sys.stdin.isatty(), 0
    for take in itertools.count():
        if kept == (args.positions or (None if asking else 1)) or not _ready(kept + 1, take == 0, args.pause):
            break
        try:
            rirs, rate = measure_position(
                args.mic, args.speaker, args.mic_channels, args.loudspeakers, args.level_db, args.tail_ms
            )
        except BadTake as error:
            if not asking:
                raise InputError(f"position {kept + 1} is refused: {error}") from error
            log.warning("%s", error)
            continue
        with locked(args.output, read=args.append or kept > 0) as bank:
            append(args.output, bank, Responses(rirs, rate, "measured"))
        kept += 1
        log.info("position %d is saved in %s", kept, args.output)
