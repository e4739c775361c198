"""Crossing between kernels and C: its types, its buffers, and calls by address."""

import ctypes
from typing import Annotated, Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from rtaec.jit.state import array_view

Pointer: TypeAlias = Annotated[Any, types.voidptr]
CInt: TypeAlias = Annotated[int, types.intc]
CUint32: TypeAlias = Annotated[int, types.uint32]
CUlong: TypeAlias = Annotated[int, types.ulong]


@intrinsic
def call(_typing: Any, _function: Any, _first: Any, _second: Any) -> Any:
    """Call a C function with two integer or pointer arguments. Unlike a symbol, an address is chosen at run time."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        form = ir.FunctionType(cgutils.voidptr_t, [cgutils.intp_t, cgutils.intp_t])
        return builder.call(builder.inttoptr(args[0], form.as_pointer()), args[1:])

    return types.voidptr(types.intp, types.intp, types.intp), emit


@intrinsic
def frames_at(_typing: Any, _pointer: Any, _frames: Any, _channels: Any) -> Any:
    """C's interleaved float32 buffer as an array. numba.carray needs the memory runtime."""
    kind = types.float32[:, ::1]

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer, *shape = args
        return array_view(context, builder, kind, builder.bitcast(pointer, ir.FloatType().as_pointer()), shape)

    return kind(types.voidptr, types.intp, types.intp), emit


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0
