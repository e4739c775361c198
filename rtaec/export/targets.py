"""The systems and processors that an export can be for."""

import platform
import sys
from typing import NamedTuple

from rtaec.errors import InputError


class Processor(NamedTuple):
    """A level of an architecture, for which the kernels are compiled once."""

    name: str
    model: str  # Zig's name for it
    feature: str | None  # its best for the network's products
    inlines: bool = True  # kernels into each other; a JavaScript engine makes slower code of huge functions


class Target(NamedTuple):
    name: str
    triple: str  # Zig's, with the oldest release of the system that the library runs on
    processors: tuple[Processor, ...]  # the plainest first, in the order that c/system.h counts them

    @property
    def system(self) -> str:
        return self.name.partition("-")[2]


_X86 = (
    Processor("sse2", "x86_64", "sse2"),
    Processor("avx2", "x86_64_v3", "avx2"),
    Processor("avx512", "x86_64_v4-prefer_256_bit", "avx512bw"),  # the minus takes that preference away
)
TARGETS = {
    target.name: target
    for target in (
        Target("x86_64-linux", "x86_64-linux-gnu.2.28", _X86),
        Target("aarch64-linux", "aarch64-linux-gnu.2.28", (Processor("neon", "generic", None),)),
        Target("x86_64-windows", "x86_64-windows-gnu", _X86),
        Target("aarch64-macos", "aarch64-macos.11.0", (Processor("neon", "apple_m1", None),)),
        Target("x86_64-macos", "x86_64-macos.11.0", _X86),
    )
}
# Safari 16.4 is the oldest browser with SIMD, and it has these other features too.
WASM = Target(
    "wasm32-wasi",
    "wasm32-wasi",
    (Processor("simd", "mvp+simd128+bulk_memory+sign_ext+nontrapping_fptoint+mutable_globals", "simd128", False),),
)


def find_target(name: str | None) -> Target:
    """Without a name, this machine's."""
    choices = f"give --target one of {', '.join(TARGETS)}"
    if name is not None and name not in TARGETS:
        raise InputError(f"there is no target {name!r}; {choices}")
    machine = platform.machine().lower()
    architecture = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    system = {"win32": "windows", "darwin": "macos"}.get(sys.platform, sys.platform)
    name = name or f"{architecture}-{system}"
    if name not in TARGETS:
        raise InputError(f"rtaec cannot export for this machine, which is {name}; {choices}")
    return TARGETS[name]
