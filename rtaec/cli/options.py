"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rtaec.cli.ignored import warn_of_keys
from rtaec.config import LATENCY_RANGE_MS, MAX_CHANNELS, PRESETS, Config, overridden
from rtaec.errors import InputError
from rtaec.support.decoding import parse_yaml, read_mapping

# flag -> config key
_FLAGS = {
    "--tail-ms": "tail_ms",
    "--block": "block",
    "--linear": "linear",
    "--beamform": "beamform",
    "--delay-ms": "delay_ms",
    "--suppression": "suppression",
    "--denoise-db": "denoise_db",
    "--agc-dbfs": "agc_dbfs",
}


def number(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(
                f"must be a {'whole ' * (kind is int)}number from {low:g} to {high:g}, not {text!r}"
            )
        return value

    return parse


def channel_list(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(word) for word in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be channel numbers such as 1 or 1,2, not {text!r}") from None


def add_command_group(commands: Any, name: str, summary: str, metavar: str) -> Any:
    """A command that has commands of its own."""
    parser = commands.add_parser(name, help=summary, description=summary)
    return parser.add_subparsers(metavar=metavar, required=True)


def add_command(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    # No abbreviations, since a later flag could make one ambiguous and break a script.
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")
    parser.set_defaults(run=run)
    return parser


def add_settings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("canceller settings (later ones override earlier ones)").add_argument
    add("--preset", metavar="NAME", help=", ".join(PRESETS))
    add("--config", type=Path, metavar="FILE", help="YAML file of settings")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="one setting; may be repeated")
    add("--tail-ms", type=float, metavar="MS", help="length of the echo filter (default 256)")
    add("--block", type=int, metavar="N", help="samples per block (default 512)")
    add("--delay-ms", type=float, metavar="MS", help="fix the echo's delay rather than search for it")
    add(
        "--suppression",
        type=float,
        metavar="X",
        help="strength of the residual echo suppressor, 0 to 4 (default 1)",
    )
    add("--denoise-db", type=float, metavar="DB", help="also lower background noise by this much, 0 to 40 (default 0)")
    add("--agc-dbfs", type=float, metavar="DB", help="bring the voice to this level, -40 to -10 (default: off)")
    add("--linear", action="store_true", default=None, help="only subtract the echo estimate: no suppressor")
    add("--beamform", action="store_true", default=None, help="make one channel of several microphones")
    add("--bank", metavar="FILE_OR_NAME", help="impulse responses of this room; never written")


def has_settings(args: argparse.Namespace) -> bool:
    """Whether any option of `add_settings` was given."""
    return bool(args.set) or any(
        getattr(args, key) is not None for key in ("preset", "config", "bank", *_FLAGS.values())
    )


def _device_name(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("must be a device's name, or left out for the default output")
    return text


def add_device_options(parser: argparse.ArgumentParser) -> None:
    """What `run` and `check` have in common."""
    add = parser.add_argument
    add(
        "--system-audio", nargs="?", const=True, default=False, type=_device_name, metavar="DEVICE",
        help="the far end is what the computer plays: on the default output, on this one, or as this input carries it",
    )  # fmt: skip
    add("--mic", metavar="DEVICE", help="hw:1, plughw:1, a number from rtaec devices, or part of a name")
    add("--speaker", metavar="DEVICE", help="default: the microphone's device if it has outputs, else the default one")
    add(
        "--loudspeakers",
        type=number(int, 1, MAX_CHANNELS),
        metavar="N",
        help="for --system-audio, --virtual and --jack (default 2)",
    )
    add(
        "--latency-ms",
        type=number(float, *LATENCY_RANGE_MS),
        metavar="MS",
        help="the devices' buffer: the longest stall that loses no audio (default 40; on PipeWire, its own)",
    )


def add_track_option(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, type=number(int, 1, 999), metavar="N", help=f"which audio track, from 1, is {meaning}")


def add_stream_options(parser: argparse.ArgumentParser) -> None:
    """What `process` and `run` have in common."""
    add = parser.add_argument
    add(
        "--far-end",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="one file per loudspeaker, or one multichannel file",
    )
    add(
        "--mic-channels",
        type=channel_list,
        metavar="N[,N]",
        help="which of its channels are microphones, from 1",
    )
    add("--far-end-channels", type=channel_list, metavar="N[,N]",
        help="which channels are the far end: of --far-end, or without it of --mic")  # fmt: skip
    add_track_option(parser, "--far-end-track", "the far end: of --far-end, or without it of a recording's --mic")
    add("--learn", type=Path, metavar="FILE", help="use this bank if it exists, and add what this run learns")
    add("--stats", type=Path, metavar="FILE", help="write ERLE, delay, drift, warnings and more as JSON")
    add(
        "--save-response",
        type=Path,
        metavar="FILE",
        help="write the estimated impulse responses as a WAV file",
    )
    add("--report", type=Path, metavar="FILE", help="write an HTML page with players and plots")
    add = parser.add_argument_group("raw PCM: the file -, and .raw or .pcm files").add_argument
    add("--raw-rate", type=number(int, 1000, 384_000), metavar="HZ", help="input has no header, and this rate")
    add("--raw-channels", type=number(int, 1, 64), default=1, metavar="N", help="its channels (default 1)")
    add(
        "--raw-format",
        choices=("s16", "s24", "s32", "f32", "ulaw", "alaw"),
        default="s16",
        help="little-endian or G.711, in and out (default s16)",
    )
    add_settings(parser)


def read_config(args: argparse.Namespace, base: Config | None = None, bank: str | None = None) -> Config:
    """`base` and `bank` are those of a recorded run."""
    config = base if base is not None and args.preset is None else Config.load(args.preset or "default")
    if args.config is not None:
        config = overridden(config, read_mapping(args.config), str(args.config))
    for setting in args.set:
        key, equals, value = setting.partition("=")
        if not equals or not value.strip():
            raise InputError(f"--set takes KEY=VALUE, as in --set tail_ms=128, not {setting!r}")
        config = overridden(config, {key.strip(): parse_yaml(value, f"--set {setting}")}, "--set")
    for flag, key in _FLAGS.items():
        if getattr(args, key) is not None:
            config = overridden(config, {key: getattr(args, key)}, flag)
    warn_of_keys(config, bool(args.bank or bank), getattr(args, "learn", None) is not None)
    return config
