"""rtaec run"""

import argparse
import contextlib
import math
import os
from pathlib import Path
from typing import Any

from rtaec.cli.devices import open_backend, refuse_foreign_options
from rtaec.cli.ignored import warn_ignored, warn_of_raw_options
from rtaec.cli.options import add_command, add_device_options, add_stream_options, number, read_config
from rtaec.config import MAX_CHANNELS, RATE_RANGE_HZ
from rtaec.errors import InputError

LONGEST_S = 1e8  # three years


def _duration(text: str) -> float:
    return math.inf if text.lower() == "inf" else float(number(float, 0.01, LONGEST_S)(text))


def add_to(commands: Any) -> None:
    parser = add_command(commands, "run", "remove the echo from a live microphone", run)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--virtual", action="store_true", help="make an echo-free microphone for other programs (Linux)")
    mode.add_argument("--jack", action="store_true", help="be a JACK client with ports to patch")
    add_device_options(parser)
    add = parser.add_argument
    add("--send-to", metavar="DEVICE", help="with --system-audio: play the clean voice into this virtual cable")
    add("--microphones", type=number(int, 1, MAX_CHANNELS), metavar="N", help="for --jack (default 1)")
    add("-o", "--output", type=Path, metavar="FILE", help="the clean audio; - for raw PCM")
    add("--rate", type=number(int, *RATE_RANGE_HZ), metavar="HZ", help="of the output (default: the microphone's)")
    add(
        "--duration",
        type=_duration,
        metavar="S",
        help="run for this long, or inf, and not until the files end; a FIFO is then read for each writer",
    )
    add(
        "--record",
        type=Path,
        metavar="DIR",
        help="keep microphone, far end and settings for rtaec process --replay",
    )
    add_stream_options(parser)


def _check_usage(args: argparse.Namespace) -> None:
    if not (args.far_end or args.far_end_channels or args.system_audio or args.virtual or args.jack):
        raise InputError(
            "give --far-end files to play, --system-audio for what other programs play, "
            "--far-end-channels for a loopback input, --virtual or --jack"
        )
    if args.send_to is not None and not args.system_audio:
        raise InputError("--send-to is for a call beside other programs; add --system-audio")
    if args.send_to is not None and args.virtual:
        raise InputError("--virtual and --send-to both pass the voice on; give one of them")
    refuse_foreign_options(args)
    if args.far_end_track and not args.far_end:
        raise InputError("--far-end-track picks a track of a file; add --far-end FILE")
    if args.report and not args.record:
        raise InputError("a report is made from the recording; add --record DIR")


def run(args: argparse.Namespace) -> None:
    _check_usage(args)
    config = read_config(args)

    from rtaec.audiofile.reader import RawFormat
    from rtaec.audiofile.recorded_run import make_folder, recorded_files
    from rtaec.cli.results import check_outputs, conclude, process_with_report
    from rtaec.live.commands.far_end import FarEnd
    from rtaec.live.commands.run import RunOptions, run_live
    from rtaec.live.session import Session
    from rtaec.offline.replay import replay_job

    if args.record is not None:
        make_folder(args.record)
    check_outputs(args, [*args.far_end, *(recorded_files(args.record) if args.record else ())])
    warn_of_raw_options(args, args.far_end)
    if args.rate is not None and args.output is None:
        warn_ignored("--rate", "without -o", "add that, or leave it out")
    raw = RawFormat(args.raw_rate, args.raw_channels, args.raw_format)
    with contextlib.ExitStack() as stack:
        if args.far_end:
            far_end = FarEnd(args.far_end, raw, args.far_end_track, args.far_end_channels, args.duration is not None)
            stack.callback(far_end.close)
            backend = open_backend(args, far_end.channels, None)
            sources, length_s = far_end.sources((backend.playback or backend).rate), far_end.seconds
        else:
            backend, sources, length_s = open_backend(args, 0, args.far_end_channels), None, None
        session = Session(backend, args.bank, config, args.learn)
        options = RunOptions(sources, length_s, args.output, args.raw_format, args.duration, args.record, args.rate)
        stats = run_live(session, options)
    conclude(args, stats, session.core)
    if args.report is not None:
        process_with_report(replay_job(args.record, Path(os.devnull)), args.report)
