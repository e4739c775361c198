"""Compiling an export's contents to object files, which a library or a WebAssembly module is then linked from."""

import hashlib
from importlib import metadata
from pathlib import Path

from rtaec.export.contents import Contents
from rtaec.export.headers import built_header, layouts_header
from rtaec.export.targets import Processor, Target
from rtaec.export.zig import Zig
from rtaec.jit import cache
from rtaec.support.paths import shipped
from rtaec.support.progress import progress

C_FOLDER = Path(__file__).with_name("c")
SOURCES = ("rtaec", "layout")


def compiler(target: Target, processor: Processor | None = None) -> list[str]:
    """The start of a command for Zig, by default for the target's plainest processor."""
    command = ["cc", "-target", target.triple, f"-mcpu={(processor or target.processors[0]).model}", "-O3", "-g0"]
    return command if target.system in ("windows", "wasi") else [*command, "-fPIC"]


def write_sources(contents: Contents, target: Target, folder: Path) -> None:
    """All the C of an export."""
    for path in C_FOLDER.glob("*.[ch]"):
        (folder / path.name).write_bytes(path.read_bytes())
    prefixes = [_prefix(processor) for processor in target.processors]
    (folder / "kernels.h").write_text(contents.program.c_header(prefixes), encoding="utf-8")
    (folder / "built.h").write_text(built_header(contents), encoding="utf-8")
    (folder / "layouts.h").write_text(layouts_header(contents), encoding="utf-8")
    (folder / "constants.bin").write_bytes(contents.shared.constants)


def _prefix(processor: Processor) -> str:
    return f"rtaec_{processor.name}_"


def compile_kernels(zig: Zig, contents: Contents, target: Target) -> list[str]:
    """The names of their object files in Zig's folder. They take most of an export's time, so they are cached."""
    program, missing, commands = contents.program, {}, []
    selection = hashlib.sha256(repr([kernel.name for kernel in program.kernels]).encode()).hexdigest()[:12]
    for processor in target.processors:
        name, path = f"export.{target.name}.{processor.name}.{selection}", zig.work / f"{processor.name}.o"
        command = [*compiler(target, processor), "-Wno-override-module", "-c", f"{path.stem}.bc", "-o", path.name]
        stamp = repr([program.stamp(), zig.version, processor, command])
        if (code := cache.stored(name, stamp)) is not None:
            path.write_bytes(code)
        else:
            path.with_suffix(".bc").write_bytes(program.link(_prefix(processor), processor.feature, processor.inlines))
            missing[path] = name, stamp
            commands.append(command)
    with progress(f"compiling the kernels for {target.name}", len(commands)) as advance:
        zig.run(*commands, done=advance)
    for path, (name, stamp) in missing.items():
        cache.write(name, stamp, path.read_bytes())
    return [f"{processor.name}.o" for processor in target.processors]


def compile_sources(zig: Zig, contents: Contents, target: Target) -> list[str]:
    write_sources(contents, target, zig.work)
    flags = ["-std=gnu23", "-fvisibility=hidden", "-fno-sanitize=undefined", "-fno-stack-protector"]
    zig.run(*([*compiler(target), *flags, "-c", f"{name}.c", "-o", f"{name}.o"] for name in SOURCES))
    return [f"{name}.o" for name in SOURCES]


def notices(zig: Zig, target: Target) -> dict[str, bytes]:
    """Our licence, the weights' credits, and the licences of the runtime's code that is linked in."""
    runtimes = {"Zig's runtime": "LICENSE"}
    if target.system == "windows":
        runtimes["mingw-w64"] = "lib/libc/mingw/COPYING"
    if target.system in ("windows", "wasi"):
        runtimes["musl"] = "lib/libc/musl/COPYRIGHT"
    if target.system == "wasi":
        runtimes["wasi-libc"] = "lib/libc/wasi/LICENSE-MIT"
    theirs = [f"This export may hold code of {name}.\n\n{zig.licence(path)}" for name, path in runtimes.items()]
    ours = metadata.distribution("rtaec").read_text("licenses/LICENSE")
    return {
        "LICENSE": ours.encode() if ours else (shipped("models").parent / "LICENSE").read_bytes(),
        "credits.txt": (shipped("models") / "credits.txt").read_bytes(),
        "runtime-licences.txt": "\n\n".join(theirs).encode(),
    }
