"""How kernels are compiled: cached, free of the GIL, and unable to allocate."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, types
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

f32: Any = np.float32  # a float64 scalar would widen a whole loop, so kernels cast theirs

# Lets sums vectorise. "nnan" and "ninf" are left out because they would delete the NaN guards.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp", "afn"}
OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False}
_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^from (rtaec\.(?:dsp|live)\.\w+) import", re.MULTILINE)


@functools.cache
def _fingerprint(path: Path) -> str:
    """Hash a source file and the kernel modules that it imports, however indirectly."""
    source = path.read_text(encoding="utf-8")
    imported = (_ROOT / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source))
    return hashlib.sha256("".join([source, *map(_fingerprint, imported)]).encode()).hexdigest()


def cached(compiled: Any, function: Callable[..., Any]) -> Any:
    """Cache on disk, and expire with any callee: Numba alone watches only the function's own file."""
    try:
        compiled.enable_caching()
    except RuntimeError:  # no folder is writable, so compile at each start
        return compiled
    compiled._cache._cache_file._source_stamp = _fingerprint(Path(function.__code__.co_filename))
    return compiled


def _compile(function: Function, inline: str) -> Function:
    private = function.__name__.startswith("_")  # called by kernels alone, so it needs no Python entry
    compiled = numba.njit(**OPTIONS, inline=inline, no_cfunc_wrapper=True, no_cpython_wrapper=private)(function)
    template = compiled.get_call_template
    # Numba would compile a kernel again for each constant that it is called with.
    compiled.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
    return cast(Function, cached(compiled, function))


def kernel(function: Function) -> Function:
    """Compile without Numba's memory runtime, so that making an array is a compile error."""
    return _compile(function, "never")


def inlined(function: Function) -> Function:
    """A kernel that is pasted into its callers.

    That lets it return a view of an array. It also suits the layers that only chain stages, because
    LLVM optimises everything below a kernel again for each layer above it.
    """
    return _compile(function, "always")


@intrinsic
def keep_apart(_typing: Any) -> Any:
    """Stop LLVM from inlining the calling kernel: a vectorised loop in every caller is slow to compile."""

    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        builder.function.attributes.add("noinline")

    return types.none(), emit


def prepare(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """Load a kernel for these arguments, and say so if it has to be compiled first.

    The result calls it without checking the arguments' types, which saves a few microseconds.
    """
    signature = tuple(map(numba.typeof, arguments))
    with event.install_listener("numba:compile", _CompileNotice()):
        return cast(Callable[..., Any], compiled.compile(signature))


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _event: Any) -> None:
        if not _CompileNotice.said:
            _CompileNotice.said = True
            logging.getLogger("rtaec").info("compiling for this machine, once; this can take a minute")

    def on_end(self, _event: Any) -> None:
        pass
