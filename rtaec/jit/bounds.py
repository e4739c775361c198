"""Bounds checks, which NUMBA_BOUNDSCHECK=1 turns on: for arrays, and for all else that a kernel indexes."""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba.core import cgutils, config


def checking() -> bool:
    """Numba reads the environment anew for each function that it compiles."""
    config.reload_config()
    return bool(config.BOUNDSCHECK)


def check_span(context: Any, builder: Any, first: Any, count: Any, size: Any) -> None:
    """Emit a check that `count` items from `first` on lie within `size`. All three are LLVM integers."""
    if context.enable_boundscheck:
        for index in (first, builder.sub(builder.add(first, count), cgutils.intp_t(1))):
            cgutils.do_boundscheck(context, builder, index, size)


@contextlib.contextmanager
def naming(kernel: str) -> Iterator[None]:
    """Checks that are compiled meanwhile name this kernel. Numba's do not say where they failed."""

    def check(context: Any, builder: Any, index: Any, size: Any, _axis: Any = None) -> None:
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, size)):  # a negative index is huge
            context.call_conv.return_user_exc(builder, IndexError, (f"an index is out of bounds in {kernel}",))

    numbas, cgutils.do_boundscheck = cgutils.do_boundscheck, check
    try:
        yield
    finally:
        cgutils.do_boundscheck = numbas
