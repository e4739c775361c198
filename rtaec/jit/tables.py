"""Constant tables that a kernel computes. An export holds the kernel, and none of the values."""

import weakref
from collections.abc import Callable
from typing import Any, cast

from numpy.typing import NDArray

from rtaec.jit.kernels import Kernel
from rtaec.jit.state import zeros

_fillers: dict[int, Kernel] = {}  # by the address of a living table


def computed(fill: Callable[[NDArray[Any]], None], *shape: int) -> NDArray[Any]:
    """A read-only float32 array. `fill` is an `@entry` that takes it as its one `Flat`, full of zeros."""
    fill(table := zeros(*shape))
    table.flags.writeable = False
    _fillers[table.ctypes.data] = cast(Kernel, fill)
    weakref.finalize(table, _fillers.pop, table.ctypes.data, None)
    return table


def filler_of(address: int) -> Kernel | None:
    """The kernel that has computed the table which starts there, if one has."""
    return _fillers.get(address)
