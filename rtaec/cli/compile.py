"""rtaec compile"""

import argparse
import logging
import os
import subprocess
import sys
from typing import Any

from rtaec.cli.options import add_command
from rtaec.errors import InputError, RtaecError


def add_to(commands: Any) -> None:
    parser = add_command(commands, "compile", "compile now, so that every later start is quick", run)
    parser.add_argument(
        "--portable", action="store_true", help="for any host of this architecture with AVX2 or NEON, as in an image"
    )


def _run_for_portable_target(quiet: bool) -> None:
    """Numba fixes its target once for each process."""
    from rtaec.jit.cache import portable_processor

    if getattr(sys, "frozen", False):
        raise InputError("--portable is for building an application, and this one is built already; leave it out")
    if (processor := portable_processor()) is None:
        raise InputError("--portable needs an x86-64 host with AVX2, or a 64-bit ARM; here, leave it out")
    target = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    if subprocess.run([sys.executable, "-m", "rtaec", "compile", *["-q"] * quiet], env=os.environ | target).returncode:
        raise RtaecError("the portable code was not compiled; see the message above")


def run(args: argparse.Namespace) -> None:
    if args.portable:
        return _run_for_portable_target(args.quiet)
    from rtaec.jit.cache import writable_folder
    from rtaec.jit.kernels import fill_cache

    if (folder := writable_folder()) is None:
        raise RtaecError("no folder for compiled code can be written; set NUMBA_CACHE_DIR to one that can")
    compiled, parts = fill_cache("rtaec")
    logging.getLogger("rtaec").info("compiled %d of %d parts; all are now in %s", compiled, parts, folder)
