"""Calling C functions by address, which unlike a linked symbol can be chosen at run time and still be cached."""

import ctypes
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic


@intrinsic
def call(_typing: Any, _function: Any, _first: Any, _second: Any) -> Any:
    """Call the C function at an address with two integer or pointer arguments."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        form = ir.FunctionType(cgutils.voidptr_t, [cgutils.intp_t, cgutils.intp_t])
        return builder.call(builder.inttoptr(args[0], form.as_pointer()), args[1:])

    return types.voidptr(types.intp, types.intp, types.intp), emit


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0
