"""Compile the exports' hand-written C with all warnings as errors, for every target. It needs generated headers."""

import tempfile
from pathlib import Path

from rtaec.config import Config
from rtaec.export.contents import Contents, Request
from rtaec.export.objects import SOURCES, compiler, write_sources
from rtaec.export.targets import TARGETS, WASM
from rtaec.export.zig import Zig
from tools.tool import run_tool

FLAGS = ["-std=gnu23", "-O0", "-Wall", "-Wextra", "-Wshadow", "-Werror"]


def main() -> None:
    contents = Contents(Request([8000], [1], [1], {"default": Config()}))
    with tempfile.TemporaryDirectory() as work:
        zig = Zig(Path(work))
        for target in (*TARGETS.values(), WASM):
            write_sources(contents, target, zig.work)
            zig.run(*([*compiler(target), *FLAGS, "-c", f"{name}.c", "-o", f"{name}.o"] for name in SOURCES))


if __name__ == "__main__":
    run_tool(main)
