"""Compiled kernels on disk: one folder for each kind of processor, one file for each kernel.

Numba's own cache cannot serve: it watches only a function's own file, knows only the very processor that
it was made on, and ignores a folder that it cannot write. Whatever fails here costs only the time to compile.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from llvmlite import binding
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from rtaec.jit.bounds import checking
from rtaec.support.paths import cache_folder

# Per architecture: LLVM's name for the portable processor, and what a host needs to run its code.
_X86 = "x86-64-v3", ("avx2", "fma", "bmi", "bmi2", "f16c", "lzcnt", "movbe")
_ARM = "generic", ()  # every 64-bit ARM has NEON
_PORTABLE = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}
TURN_S = 300  # waited for another process that is compiling: enough for a small ARM board, but it may be suspended
_DIGEST_BYTES = hashlib.sha256().digest_size
_IN_PACKAGE = Path(__file__).resolve().parent / "__pycache__"


def portable_processor() -> str | None:
    """None if this host could not run portable code."""
    name, needed = _PORTABLE.get(platform.machine().lower(), (None, ()))
    return name if all(binding.get_host_cpu_features().get(feature) for feature in needed) else None


def _target_name(processor: str, features: str) -> str:
    suffix = f"-{hashlib.sha256(features.encode()).hexdigest()[:8]}" if features else ""
    return f"{platform.system()}-{platform.machine()}-{processor}{suffix}".lower()


@functools.cache
def _processors() -> tuple[str, ...]:
    """What Numba compiles for, and then what else may be loaded."""
    _, processor, features = cpu_target.target_context.codegen().magic_tuple()
    portable = portable_processor()
    return _target_name(processor, features), *([_target_name(portable, "")] if portable else [])


def _targets() -> tuple[str, ...]:
    """Code with bounds checks has folders of its own."""
    return tuple(f"{name}-checked" for name in _processors()) if checking() else _processors()


def _roots() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "rtaec")]
    with contextlib.suppress(KeyError, OSError, RuntimeError):  # an account may have no home
        return [_IN_PACKAGE, cache_folder() / "kernels"]
    return [_IN_PACKAGE]


def _writable_roots() -> list[Path]:
    """A frozen application's own folder may be signed, or be deleted when it ends."""
    return [root for root in _roots() if not (root == _IN_PACKAGE and getattr(sys, "frozen", False))]


def writable_folder() -> Path | None:
    for root in _writable_roots():
        with contextlib.suppress(OSError):
            (folder := root / _targets()[0]).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _seal(stamp: str, payload: bytes) -> bytes:
    """Differs for a file that is out of date, and for one that is damaged."""
    return hashlib.sha256(stamp.encode() + payload).digest()


def _find(name: str, stamp: str, targets: tuple[str, ...]) -> bytes | None:
    roots = _roots()
    for path in (root / target / name for target in targets for root in roots):
        with contextlib.suppress(OSError):
            sealed = path.read_bytes()
            if sealed[:_DIGEST_BYTES] == _seal(stamp, sealed[_DIGEST_BYTES:]):
                return sealed[_DIGEST_BYTES:]
    return None


def stored(name: str, stamp: str) -> bytes | None:
    """What `write` was given."""
    return _find(name, stamp, _targets()[:1])


def holds(name: str, stamp: str) -> bool:
    return stored(name, stamp) is not None


@functools.cache
def _context() -> Any:
    rtsys.initialize(cpu_target.target_context)  # links the helpers that compiled code calls
    return cpu_target.target_context


def rebuilt(payload: bytes) -> Any:
    return CompileResult._rebuild(_context(), *pickle.loads(payload))


def packed(compiled: Any) -> bytes:
    return bytes(serialize.dumps(compiled._reduce()))


def read(name: str, stamp: str) -> Any:
    payload = _find(name, stamp, _targets())
    with contextlib.suppress(Exception):  # unpickling can raise anything
        return None if payload is None else rebuilt(payload)
    return None


@contextlib.contextmanager
def taking_turns() -> Iterator[None]:
    """Of many processes that start at once, one compiles, and the others then find its work."""
    lock = None
    with contextlib.suppress(Exception):  # a time-out, or a file system without locks
        if (folder := writable_folder()) is not None:
            (lock := filelock.FileLock(folder / "compiling.lock", timeout=TURN_S)).acquire()
    try:
        yield
    finally:
        with contextlib.suppress(Exception):
            if lock is not None:
                lock.release()


def write(name: str, stamp: str, payload: bytes) -> None:
    """If no folder takes it, the kernel is compiled again at the next start."""
    if (folder := writable_folder()) is None:
        return
    partial = folder / f"{name}.{os.getpid()}.partial"
    try:
        partial.write_bytes(_seal(stamp, payload) + payload)
        partial.replace(folder / name)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
