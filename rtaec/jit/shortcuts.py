"""Sparing Numba work that it repeats for every kernel. The machine code stays the same.

These change Numba for a whole process, so only rtaec's own workers take them.
"""

import ctypes
import functools
import weakref
from collections.abc import Callable
from typing import Any

from llvmlite.binding import ExecutionEngine
from numba.core import base, types
from numba.core.annotations.type_annotations import TypeAnnotation


def _remember_signatures() -> None:
    """To type one `+`, Numba tries dozens of templates, and words a message for each that does not fit."""
    resolve, known = types.BaseFunction.get_call_type, dict[Any, Any]()

    def get_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in known:
            signature = resolve(function, context, arguments, keywords)
            known[key] = signature, function._impl_keys[signature.args]
        signature, function._impl_keys[signature.args] = known[key]
        return signature

    types.BaseFunction.get_call_type = get_call_type


def _remember_lowerings() -> None:
    """Each lookup walks all implementations of its operator."""
    base.OverloadSelector._select_compatible = _while_unchanged(base.OverloadSelector._select_compatible)


def _while_unchanged(select: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    cached = functools.cache(lambda selector, _versions, signature: select(selector, signature))
    return lambda selector, signature: cached(selector, len(selector.versions), signature)


def _index_modules() -> None:
    """llvmlite finds a module by walking all that it has compiled, twice for each new one."""
    find, known = ExecutionEngine._find_module_ptr, weakref.WeakValueDictionary[int, Any]()
    add = ExecutionEngine.add_module

    def add_module(engine: Any, module: Any) -> None:
        known[ctypes.cast(module._ptr, ctypes.c_void_p).value or 0] = module
        add(engine, module)

    def find_module(engine: Any, pointer: Any) -> Any:
        return known.get(ctypes.cast(pointer, ctypes.c_void_p).value or 0) or find(engine, pointer)

    ExecutionEngine.add_module, ExecutionEngine._find_module_ptr = add_module, find_module


def take_shortcuts() -> None:
    _remember_signatures()
    _remember_lowerings()
    _index_modules()
    TypeAnnotation.__str__ = lambda _annotation: ""  # a listing for people, which would be stored with each kernel
