"""rtaec bank simulate | import | merge | info; `measure` has a file of its own."""

import argparse
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rtaec.cli import measure
from rtaec.cli.ignored import warn_ignored
from rtaec.cli.options import add_command, add_command_group
from rtaec.errors import InputError
from rtaec.support.safe_writing import check_new, check_output, replacing


def _add_writer(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    parser = add_command(commands, name, summary, run)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="BANK", help="the .npz file to write")
    parser.add_argument("--force", action="store_true", help="replace it if it exists")
    return parser


def add_to(parent: Any) -> None:
    summary = "make and inspect banks of a room's impulse responses"
    commands = add_command_group(parent, "bank", summary, "ACTION")
    parser = _add_writer(commands, "simulate", "simulate a room from a YAML recipe", simulate)
    parser.add_argument("recipe", help="a YAML file, or paper-room or demo-room")
    parser = _add_writer(commands, "import", "make a bank from other tools' files", import_)
    parser.add_argument(
        "sources",
        nargs="+",
        type=Path,
        metavar="SOURCE",
        help=".npz, .npy, .mat, .sofa, WAV, FLAC or a folder",
    )
    parser.add_argument("--rate", type=int, metavar="HZ", help="for files that state none")
    parser.add_argument("--axes", metavar="NAMES", help="the array's axes in order, from position, loudspeaker and tap")
    parser.add_argument("--variable", metavar="NAME", help="which array of a .mat or .npz file")
    measure.add_options(_add_writer(commands, "measure", "measure this room with sweeps", measure.run))
    parser = _add_writer(commands, "merge", "join banks into one", merge)
    parser.add_argument("banks", nargs="+", metavar="BANK")
    parser = add_command(commands, "info", "describe a bank", info)
    parser.add_argument("bank", metavar="FILE_OR_NAME")
    parser.add_argument(
        "--plot", nargs="?", const=True, type=Path, metavar="FILE", help="draw it (default: NAME.png here)"
    )


def _report(path: Path) -> None:
    from rtaec.bank.file import open_bank

    logging.getLogger("rtaec").info("wrote %s: %s", path, open_bank(path).describe())


def _write_joined(output: Path, parts: Iterable[Any], origin: str) -> None:
    from rtaec.bank.edit import join
    from rtaec.bank.file import write_bank

    parts = list(parts)
    rate = max(part.rate for part in parts)
    write_bank(output, join(parts, rate), rate, origin)
    _report(output)


def simulate(args: argparse.Namespace) -> None:
    from rtaec.bank.named import find_recipe
    from rtaec.bank.simulate import simulate_bank

    check_new(args.output, [recipe := find_recipe(args.recipe)], args.force)
    simulate_bank(recipe, args.output)
    _report(args.output)


def import_(args: argparse.Namespace) -> None:
    from rtaec.bank.sources import read_responses

    check_new(args.output, args.sources, args.force)
    if args.variable is not None and not any(source.suffix.lower() in (".mat", ".npz") for source in args.sources):
        warn_ignored("--variable", "without a .mat or .npz file")
    parts = (part for source in args.sources for part in read_responses(source, args.rate, args.axes, args.variable))
    more = f" and {len(args.sources) - 1} more" if len(args.sources) > 1 else ""
    _write_joined(args.output, parts, f"imported from {args.sources[0].resolve().name}{more}")


def merge(args: argparse.Namespace) -> None:
    from rtaec.bank.edit import Responses
    from rtaec.bank.named import find_bank

    check_new(args.output, map(Path, args.banks), args.force)
    banks = [find_bank(name) for name in args.banks]
    origin = "; ".join(dict.fromkeys(bank.origin for bank in banks))
    _write_joined(args.output, (Responses(bank.rirs, bank.rate, str(bank.path)) for bank in banks), origin)


def info(args: argparse.Namespace) -> None:
    from rtaec.bank.named import find_bank

    bank = find_bank(args.bank)
    print(f"{bank.path}\n{bank.describe()}\norigin: {bank.origin}\n{bank.path.stat().st_size / 1e6:.1f} MB")
    if args.plot is not None:
        from rtaec.evaluation.plots import bank_overview, image_bytes

        path = Path(f"{Path(args.bank).stem}.png") if args.plot is True else args.plot
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"cannot draw into {path}; end its name in .png, .svg or .pdf")
        check_output(path, [bank.path])
        with replacing(path) as temporary:
            temporary.write_bytes(image_bytes(bank_overview(bank), path.suffix[1:].lower()))
        print(f"plot: {path}")
