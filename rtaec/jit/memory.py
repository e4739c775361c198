"""Arrays that cost nothing until they are used."""

import math
import mmap
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
