"""rtaec process"""

import argparse
import dataclasses
import logging
from pathlib import Path
from typing import Any

from rtaec.cli.ignored import warn_of_raw_options
from rtaec.cli.options import add_command, add_stream_options, add_track_option, read_config
from rtaec.errors import InputError


def add_to(commands: Any) -> None:
    parser = add_command(commands, "process", "remove the echo from a recording", run)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--mic", type=Path, metavar="FILE", help="the microphone recording; - for standard input")
    source.add_argument("--replay", type=Path, metavar="DIR", help="a folder written by rtaec run --record")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="the clean audio, or a video with it; - for raw PCM",
    )
    add_track_option(parser, "--mic-track", "the microphone")
    add_stream_options(parser)


def run(args: argparse.Namespace) -> None:
    from rtaec.audiofile.reader import RawFormat
    from rtaec.cli.results import check_outputs, conclude, process_with_report
    from rtaec.offline.pair import Inputs
    from rtaec.offline.process import Job
    from rtaec.offline.replay import replay_job

    raw = RawFormat(args.raw_rate, args.raw_channels, args.raw_format)
    if args.replay is None:
        channels, tracks = (args.mic_channels, args.far_end_channels), (args.mic_track, args.far_end_track)
        inputs = Inputs(args.mic, tuple(args.far_end), *channels, raw, *tracks)
        job = Job(inputs, args.output, read_config(args), args.bank, args.learn)
    elif args.far_end or args.mic_channels or args.far_end_channels or args.mic_track or args.far_end_track:
        raise InputError("--replay brings its own far end, tracks and channels; leave those options out")
    else:
        job = replay_job(args.replay, args.output)
        job = dataclasses.replace(
            job, inputs=dataclasses.replace(job.inputs, raw=raw), config=read_config(args, job.config, job.bank),
            bank=args.bank or (None if args.learn else job.bank), learn=args.learn,
        )  # fmt: skip
    check_outputs(args, [job.inputs.mic, *job.inputs.far_end, job.bank])
    warn_of_raw_options(args, [job.inputs.mic, *job.inputs.far_end])
    result = process_with_report(job, args.report)
    for warning in result.stats.warnings:
        logging.getLogger("rtaec").warning("%s", warning)
    conclude(args, *result)
