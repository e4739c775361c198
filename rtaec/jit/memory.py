"""Memory beyond a stage's own arrays: room that costs nothing until it is used, shared tables, and bare addresses."""

import math
import mmap
import sys
from typing import Any, TypeVar

import numpy as np
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtaec.jit.state import State, array_view

Table = TypeVar("Table", bound=State | NDArray[Any])

# A shared mapping would take memory for pages that are only read. Windows has no such choice.
_ACCESS = mmap.ACCESS_WRITE if sys.platform == "win32" else mmap.ACCESS_COPY


def reserved(*shape: int) -> NDArray[Any]:
    """Float32 zeros, for room that a stream may never need. The system supplies each page when it is first written."""
    count = math.prod(shape)
    return np.frombuffer(mmap.mmap(-1, max(1, 4 * count), access=_ACCESS), np.float32, count).reshape(shape)


def is_reserved(array: NDArray[Any]) -> bool:
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, memoryview) and isinstance(owner.obj, mmap.mmap)


def frozen(table: Table) -> Table:
    """Mark an array, or a state and all within it, as never written. Streams may share it, and checkpoints skip it."""
    (table._slots if isinstance(table, State) else table).flags.writeable = False
    return table


def _array_at(kind: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address, *shape = args
        data = builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer())
        return array_view(context, builder, kind, data, shape)

    return kind(types.int64, *[types.intp] * kind.ndim), emit


@intrinsic
def matrix_at(_typing: Any, _address: Any, _rows: Any, _columns: Any) -> Any:
    """For kernels: the float32 memory at an address, which somebody else owns."""
    return _array_at(types.float32[:, ::1])


@intrinsic
def shorts_at(_typing: Any, _address: Any, _count: Any) -> Any:
    """The same as int16."""
    return _array_at(types.int16[::1])


@intrinsic
def address_in(_typing: Any, array: Any) -> Any:
    """For kernels: where an array's data lies."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.int64))

    return types.int64(array), emit
