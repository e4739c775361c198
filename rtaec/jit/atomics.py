"""Counters that two threads share. Plain loads and stores would be reordered, by LLVM and by ARM cores."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from rtaec.jit.bounds import check_span
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Indices


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    counters = context.make_array(signature.args[0])(context, builder, args[0])
    check_span(context, builder, args[1], cgutils.intp_t(1), counters.nitems)
    return builder.gep(counters.data, [args[1]])


@intrinsic
def _load(_typing: Any, counters: Any, _index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, args), "acquire", 8)

    return types.int64(counters, types.intp), emit


@intrinsic
def _store(_typing: Any, counters: Any, _index: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[2], _element(context, builder, signature, args), "release", 8)

    return types.none(counters, types.intp, types.int64), emit


@intrinsic
def fence(_typing: Any) -> Any:
    """No memory access moves across this."""

    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        builder.fence("seq_cst")

    return types.none(), emit


@kernel
def acquire(counters: Indices, index: int) -> int:
    """Read a counter. All that its writer did before `release` is then visible."""
    return _load(counters, index)


@entry
def release(counters: Indices, index: int, value: int) -> None:
    _store(counters, index, value)
