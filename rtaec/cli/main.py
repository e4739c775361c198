"""The `rtaec` command: dispatch, messages and exit status. Commands import the heavy modules when they run."""

import argparse
import contextlib
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from rtaec.cli import bank, batch, bench, check, compile, demo, devices, export, process, run
from rtaec.errors import InputError, RtaecError
from rtaec.support.names import print_any_text
from rtaec.support.signals import SIGNALLED, unwinding_at_signals

DONE, FAULT, WRONG_INPUT = 0, 1, 2


class _Messages(logging.Handler):
    """To the present sys.stderr, which a progress bar replaces while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        with contextlib.suppress(OSError):
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_args: object, **_kwargs: object) -> NoReturn:
        from importlib.metadata import version

        print(f"rtaec {version('rtaec')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "rtaec", description="A real-time acoustic echo canceller that remembers its room."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, process, run, check, batch, bank, devices, bench, compile, export):
        command.add_to(commands)
    return parser


def _dispatch(args: argparse.Namespace, log: logging.Logger) -> int:
    try:
        args.run(args)
        sys.stdout.flush()
    except RtaecError as error:
        log.error("%s", error)
        return WRONG_INPUT if isinstance(error, InputError) else FAULT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAULT
    except OSError as error:
        log.error("%s; check that path, its permissions and the free space", error)
        return FAULT
    except MemoryError:
        log.error("out of memory; use a shorter tail, fewer channels or a smaller bank")
        return FAULT
    except KeyboardInterrupt:
        log.info("interrupted")
        return SIGNALLED + signal.SIGINT
    return DONE


def main(argv: Sequence[str] | None = None) -> int:
    print_any_text()
    args = build_parser().parse_args(argv)
    log = logging.getLogger("rtaec")
    log.handlers, log.propagate = [_Messages()], False
    log.setLevel(logging.WARNING if getattr(args, "quiet", False) else logging.INFO)
    with unwinding_at_signals():
        status = _dispatch(args, log)
    if getattr(sys.modules.get("rtaec.live.session"), "abandoned", None):
        os._exit(status)  # the audio libraries hang or abort at a normal exit once their server has died
    return status
