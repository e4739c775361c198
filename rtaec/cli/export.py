"""rtaec export c | npm"""

import argparse
import contextlib
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtaec.cli.options import add_command, add_command_group, add_settings, has_settings, number, read_config
from rtaec.config import MAX_CHANNELS, RATE_RANGE_HZ, Config
from rtaec.errors import InputError, RtaecError
from rtaec.export.targets import TARGETS, find_target

if TYPE_CHECKING:
    from rtaec.export.contents import Contents, Request
    from rtaec.export.zig import Zig

RATES_HZ = (8000, 16000, 24000, 32000, 44100, 48000)
LOUDSPEAKERS, MICROPHONES = (1, 2), (1,)
PRESETS = ("default", "low-latency")
PORT = 8000


def _add_kind(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    parser = add_command(commands, name, summary, run)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write")
    parser.add_argument("--learn", help=argparse.SUPPRESS)  # so that it can be refused with the reason
    group = parser.add_argument_group("layouts (every combination is built in)")
    for flag, unit, limits, usual in (
        ("--rate", "HZ", RATE_RANGE_HZ, RATES_HZ),
        ("--loudspeakers", "N", (1, MAX_CHANNELS), LOUDSPEAKERS),
        ("--microphones", "N", (1, MAX_CHANNELS), MICROPHONES),
    ):
        meaning = f"default: {' '.join(map(str, usual))}"
        group.add_argument(flag, nargs="+", action="extend", type=number(int, *limits), metavar=unit, help=meaning)
    add_settings(parser)
    return parser


def add_to(parent: Any) -> None:
    summary = "build the canceller for other languages, with no Python at run time"
    commands = add_command_group(parent, "export", summary, "KIND")
    parser = _add_kind(commands, "c", "write a C library, with its header", export_c)
    parser.add_argument("--target", metavar="NAME", help=f"{', '.join(TARGETS)} (default: this machine)")
    parser = _add_kind(commands, "npm", "write a package for Node and browsers, with a page to try it", export_npm)
    parser.add_argument(
        "--serve", nargs="?", const=PORT, type=number(int, 0, 65535), metavar="PORT",
        help=f"then serve that page on 127.0.0.1 (default port {PORT}; 0 takes any that is free)",
    )  # fmt: skip


def _request(args: argparse.Namespace) -> "Request":
    from rtaec.bank.named import find_bank
    from rtaec.export.contents import Request

    if args.rate or args.loudspeakers or args.microphones or has_settings(args):
        presets = {"default": read_config(args)}
    else:
        presets = {name: Config.load(name) for name in PRESETS}
    bank = None if args.bank is None else find_bank(args.bank)
    loudspeakers = args.loudspeakers or (LOUDSPEAKERS if bank is None else [bank.rirs.shape[1]])
    wanted = args.rate or RATES_HZ, loudspeakers, args.microphones or MICROPHONES
    rates, loudspeakers, microphones = (sorted(set(each)) for each in wanted)
    return Request(rates, loudspeakers, microphones, presets, bank)


def _export(args: argparse.Namespace, kind: str, build: Callable[["Zig", "Contents"], dict[str, bytes]]) -> None:
    from rtaec.export.contents import Contents
    from rtaec.export.folder import check_folder, publish
    from rtaec.export.headers import layouts_text
    from rtaec.export.zig import Zig
    from rtaec.jit.workers import can_start

    if args.learn is not None:
        raise InputError("an export cannot learn a bank; learn it with rtaec process --learn, and give it as --bank")
    if not can_start():
        raise RtaecError("a frozen or embedded Python cannot export; run rtaec export from an ordinary installation")
    check_folder(args.output)
    request = _request(args)
    with tempfile.TemporaryDirectory(prefix="rtaec-export-") as work:
        zig = Zig(Path(work))
        publish(args.output, kind, build(zig, Contents(request)))
    logging.getLogger("rtaec").info("wrote %s, for %s", args.output, layouts_text(request))


def export_c(args: argparse.Namespace) -> None:
    target = find_target(args.target)
    from rtaec.export.c_library import c_library

    _export(args, "c", lambda zig, contents: c_library(zig, contents, target))


def export_npm(args: argparse.Namespace) -> None:
    from rtaec.export.npm_package import DEMO, npm_package
    from rtaec.export.serving import HOST, open_server

    if args.serve is None:
        return _export(args, "npm", npm_package)
    with open_server(args.output.absolute() / DEMO, args.serve) as server:
        _export(args, "npm", npm_package)
        print(f"Open http://{HOST}:{server.server_port}/ in a browser. Ctrl-C stops the server.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            server.serve_forever()
