"""rtaec run"""

import argparse
import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtaec.cli.ignored import warn_of_raw_options
from rtaec.cli.options import add_command, add_stream_options, number, read_config
from rtaec.config import LATENCY_RANGE_MS, MAX_CHANNELS
from rtaec.errors import InputError

if TYPE_CHECKING:
    from rtaec.live.backend import Backend

LONGEST_S = 1e8  # three years


def add_to(commands: Any) -> None:
    parser = add_command(commands, "run", "remove the echo from a live microphone", run)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--virtual", action="store_true", help="make an echo-free PipeWire microphone for other programs")
    mode.add_argument("--jack", action="store_true", help="be a JACK client with ports to patch")
    add = parser.add_argument
    add("--mic", metavar="DEVICE", help="hw:1, plughw:1, a number from rtaec devices, or part of a name")
    add(
        "--speaker",
        metavar="DEVICE",
        help="default: the microphone's device if it has outputs, else the default one",
    )
    add(
        "--loudspeakers",
        type=number(int, 1, MAX_CHANNELS),
        metavar="N",
        help="for --virtual and --jack (default 2)",
    )
    add("--microphones", type=number(int, 1, MAX_CHANNELS), metavar="N", help="for --jack (default 1)")
    add(
        "--latency-ms",
        type=number(float, *LATENCY_RANGE_MS),
        metavar="MS",
        help="the devices' buffer: the longest stall that loses no audio (default 40; for --virtual, PipeWire's own)",
    )
    add("-o", "--output", type=Path, metavar="FILE", help="the clean audio; - for raw PCM")
    add(
        "--duration",
        type=number(float, 0.01, LONGEST_S),
        metavar="S",
        help="run for this long, not until the files end",
    )
    add(
        "--record",
        type=Path,
        metavar="DIR",
        help="keep microphone, far end and settings for rtaec process --replay",
    )
    add_stream_options(parser)


def _check_usage(args: argparse.Namespace) -> None:
    mode, foreign = "a plain run", ["loudspeakers", "microphones"]
    if args.virtual:
        mode, foreign = "--virtual", ["far_end", "far_end_channels", "microphones"]
    elif args.jack:
        mode, foreign = "--jack", ["far_end", "far_end_channels", "mic", "speaker", "mic_channels", "latency_ms"]
    elif not (args.far_end or args.far_end_channels):
        raise InputError("give --far-end files to play, --far-end-channels for a loopback input, --virtual or --jack")
    for name in foreign:
        if getattr(args, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to {mode}; leave it out")
    if args.far_end_track and not args.far_end:
        raise InputError("--far-end-track picks a track of a file; add --far-end FILE")
    if args.report and not args.record:
        raise InputError("a report is made from the recording; add --record DIR")


def _backend(args: argparse.Namespace, played: int) -> "Backend":
    from rtaec.live.jack import Jack
    from rtaec.live.pipewire import VirtualMicrophone
    from rtaec.live.portaudio import PortAudio

    if args.virtual:
        return VirtualMicrophone(args.mic, args.speaker, args.mic_channels, args.loudspeakers, args.latency_ms)
    if args.jack:
        return Jack(args.microphones or 1, args.loudspeakers or 2)
    loopback = None if played else args.far_end_channels
    return PortAudio(args.mic, args.speaker, played, args.mic_channels, loopback, args.latency_ms)


def run(args: argparse.Namespace) -> None:
    _check_usage(args)
    config = read_config(args)

    from rtaec.audiofile.opening import open_recording
    from rtaec.audiofile.reader import Joined, RawFormat, at_rate
    from rtaec.audiofile.recorded_run import make_folder, recorded_files
    from rtaec.cli.results import check_outputs, conclude, process_with_report
    from rtaec.live.run import Plan, run_live
    from rtaec.live.session import Session
    from rtaec.offline.replay import replay_job

    if args.record is not None:
        make_folder(args.record)
    check_outputs(args, [*args.far_end, *(recorded_files(args.record) if args.record else ())])
    warn_of_raw_options(args, args.far_end)
    raw = RawFormat(args.raw_rate, args.raw_channels, args.raw_format)
    with contextlib.ExitStack() as stack:
        opened = (open_recording(path, raw, args.far_end_track) for path in args.far_end)
        files = [stack.enter_context(contextlib.closing(file)) for file in opened]
        backend = _backend(args, Joined(files, args.far_end_channels).channels if files else 0)
        played_rate = (backend.playback or backend).rate
        far_end = Joined([at_rate(file, played_rate) for file in files], args.far_end_channels) if files else None
        lengths = [file.frames * backend.rate // file.rate for file in files if file.frames is not None]
        frames = max(lengths) if files and len(lengths) == len(files) else None
        session = Session(backend, args.bank, config, args.learn)
        stats = run_live(session, Plan(far_end, frames, args.output, args.raw_format, args.duration, args.record))
    conclude(args, stats, session.core)
    if args.report is not None:
        process_with_report(replay_job(args.record, Path(os.devnull)), args.report)
