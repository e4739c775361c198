"""All that a kernel's machine code depends on, as a hash. A callee's body is no part of that."""

import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.extending import is_jitted

from rtaec.jit.bounds import checking
from rtaec.jit.bytecode import described, module_digest
from rtaec.jit.state import ListType, StateType


def _toolkit() -> str:
    modules = [module_digest(f"rtaec.jit.{name}") for name in ("bounds", "kernels", "pipeline", "state")]
    return repr([numba.__version__, llvmlite.__version__, sys.version_info[:2], checking(), modules])


def _with_inlined(function: Any) -> Iterator[Any]:
    yield function
    for name in function.__code__.co_names:
        if is_jitted(value := function.__globals__.get(name)):
            yield from _with_inlined(value.py_func)


def named_globals(function: Callable[..., Any]) -> dict[str, Any]:
    """The global values that a function names, and those that its inlined callees do."""
    return {
        f"{part.__module__}.{name}": part.__globals__[name]
        for part in _with_inlined(function)
        for name in part.__code__.co_names
        if name in part.__globals__
    }


def _described(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    if isinstance(emitter := getattr(value, "_defn", value), FunctionType):  # an intrinsic
        return module_digest(emitter.__module__)
    return "" if is_jitted(value) else repr(value)


def _fields(kind: Any, names: set[str]) -> Iterator[str]:
    """Where the fields of these names lie, in a state and in the states that they lead to."""
    kind = kind.item if isinstance(kind, ListType) else kind
    if isinstance(kind, StateType):
        for name, (slot, field) in kind.fields.items():
            if name in names:
                yield f"{kind}.{name} {slot} {field}"
                yield from _fields(field, names)


def fingerprint(function: Callable[..., Any] | None, signature: Sequence[Any]) -> str:
    """Comments and line numbers do not count."""
    facts = [_toolkit(), repr(signature)]
    if function is not None:
        codes = [part.__code__ for part in _with_inlined(function)]
        facts += map(described, codes)
        facts += map(_described, named_globals(function).values())
        names = {name for code in codes for name in code.co_names}
        facts += (fact for kind in signature for fact in _fields(kind, names))
    return hashlib.sha256("\n".join(facts).encode()).hexdigest()
