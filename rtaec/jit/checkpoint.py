"""A copy of a state and all that it holds, to which a kernel can return without allocating."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numba.core import types
from numpy.typing import NDArray

from rtaec.jit.kernels import kernel
from rtaec.jit.memory import frozen, is_reserved, shorts_at
from rtaec.jit.state import Indices, Shorts, State

PATTERN = 2  # int16 values that stand for a whole region which only repeats them, as most of a new state does


def _scalar_runs(state: State) -> Iterator[NDArray[Any]]:
    """The slots that a kernel can write. The others hold addresses and shapes, which never change."""
    scalar = np.zeros(len(state._slots) + 2, bool)
    for slot, kind in state._numba_type_.fields.values():
        scalar[slot + 1] = isinstance(kind, types.Number | types.Boolean)
    for start, stop in np.flatnonzero(scalar[1:] != scalar[:-1]).reshape(-1, 2):
        yield state._slots[start:stop]


def _regions(item: State | NDArray[Any], spared: set[int]) -> Iterator[NDArray[Any]]:
    if id(item) in spared or not (item._slots if isinstance(item, State) else item).flags.writeable:
        return
    spared.add(id(item))
    if isinstance(item, State):
        yield from _scalar_runs(item)
        for value, *_ in item._owned.values():
            for part in value if isinstance(value, list) else [value]:
                yield from _regions(part, spared)
    elif item.size:
        yield item


def _saved(region: NDArray[Any]) -> Shorts:
    values = region.reshape(-1).view(np.int16)
    if is_reserved(region):
        return np.zeros(PATTERN, np.int16)
    return values[:PATTERN] if np.array_equal(values[PATTERN:], values[:-PATTERN]) else values


class Checkpoint(State):
    """Of a new state, whose reserved room is still empty. No array or state in it may be replaced later.

    What is `spared` or frozen, and all within it, is neither copied nor put back.
    """

    addresses: Indices  # of each region,
    sizes: Indices  # its int16 values,
    starts: Indices  # where its copy lies in `saved`,
    lengths: Indices  # and that copy's values: as many, or PATTERN
    saved: Shorts

    def __init__(self, states: Sequence[State], spared: Sequence[State | NDArray[Any]] = ()) -> None:
        self._states, seen = states, set(map(id, spared))  # they must live as long as their addresses are kept
        regions = [region for state in states for region in _regions(state, seen)]
        copies = [_saved(region) for region in regions]
        self.addresses = np.array([region.ctypes.data for region in regions], np.int64)
        self.sizes = frozen(np.array([region.nbytes // 2 for region in regions], np.int64))
        self.lengths = frozen(np.array([len(copy) for copy in copies], np.int64))
        self.starts = frozen(np.cumsum(self.lengths) - self.lengths)
        self.saved = frozen(np.concatenate(copies))
        frozen(self)


@kernel
def roll_back(checkpoint: Checkpoint) -> None:
    """A region that has not changed is only read, so reserved room that was never used stays free."""
    for number in range(len(checkpoint.addresses)):
        memory = shorts_at(checkpoint.addresses[number], checkpoint.sizes[number])
        saved = checkpoint.saved[checkpoint.starts[number] :][: checkpoint.lengths[number]]
        mask = -1 if len(saved) == len(memory) else PATTERN - 1
        for i in range(len(memory)):
            if memory[i] != saved[i & mask]:
                memory[i] = saved[i & mask]
