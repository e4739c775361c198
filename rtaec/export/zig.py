"""Zig's C compiler and linker, which come as a wheel and work for every target."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

from rtaec.errors import RtaecError, require
from rtaec.support.machine import usable_cores
from rtaec.support.paths import cache_folder

POLL_S = 0.02
SHOWN_CHARACTERS = 1500  # of a failed command's messages


def _end(process: "subprocess.Popen[bytes]") -> None:
    """With the compiler that it has started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Zig:
    """Commands run in the folder `work`, and name its files by relative paths, so that no path gets into a result."""

    def __init__(self, work: Path) -> None:
        self.work, self.home = work, Path(require("ziglang", "export", "rtaec export").__path__[0])
        self.version = metadata.version("ziglang")
        kept = cache_folder() / "zig"  # each target's C runtime, which Zig compiles when it is first needed
        with contextlib.suppress(OSError):
            kept.mkdir(parents=True, exist_ok=True)
        self._variables = {
            "ZIG_GLOBAL_CACHE_DIR": str(kept.resolve() if os.access(kept, os.W_OK) else work / "runtimes"),
            "ZIG_LOCAL_CACHE_DIR": str(work / "cache"),
        }

    def run(self, *commands: Sequence[str], done: Callable[[float], None] = lambda _: None) -> None:
        """Side by side, as far as there are cores."""
        waiting, running = list(enumerate(commands)), dict[int, subprocess.Popen[bytes]]()
        try:
            while waiting or running:
                while waiting and len(running) < max(1, usable_cores()):
                    number, command = waiting.pop(0)
                    running[number] = self._start(number, command)
                time.sleep(POLL_S)
                for number in [each for each, process in running.items() if process.poll() is not None]:
                    self._check(number, running.pop(number).returncode)
                    done(1)
        finally:
            for process in running.values():
                _end(process)

    def _start(self, number: int, command: Sequence[str]) -> "subprocess.Popen[bytes]":
        with (self.work / f"{number}.log").open("wb") as log:
            return subprocess.Popen(
                [str(self.home / "zig"), *command], cwd=self.work, env=os.environ | self._variables,
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True,
            )  # fmt: skip

    def _check(self, number: int, status: int) -> None:
        if status:
            said = (self.work / f"{number}.log").read_text(errors="replace").strip()[-SHOWN_CHARACTERS:]
            raise RtaecError(
                f"Zig {self.version} ended with status {status}; check the free memory, and the free space in "
                f"{self.work.parent} and {cache_folder()}. It said: {said or 'nothing'}"
            )

    def licence(self, part: str) -> str:
        """That of a part of the runtime which is linked into an export, by its path in Zig's folder."""
        return (self.home / part).read_text(encoding="utf-8")
