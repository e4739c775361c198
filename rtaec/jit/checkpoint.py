"""A copy of a state and all that it holds, to which a kernel can return without allocating."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.jit.kernels import kernel
from rtaec.jit.state import Shorts, State


class Region(State):
    memory: Shorts
    saved: Shorts  # empty for all zeros, which most of a new state is

    def __init__(self, array: NDArray[Any]) -> None:
        self.memory = array.reshape(-1).view(np.int16)
        self.saved = self.memory.copy() if self.memory.any() else np.zeros(0, np.int16)


def _arrays(item: State | NDArray[Any], spared: set[int]) -> Iterator[NDArray[Any]]:
    if id(item) in spared:
        return
    spared.add(id(item))
    if isinstance(item, State):
        yield item._slots
        for value, *_ in item._owned.values():
            for part in value if isinstance(value, list) else [value]:
                yield from _arrays(part, spared)
    elif item.flags.writeable:
        yield item


class Checkpoint(State):
    """What is `spared`, and all within it, is neither copied nor put back. No array field may be replaced later."""

    regions: list[Region]

    def __init__(self, states: Sequence[State], spared: Sequence[State | NDArray[Any]] = ()) -> None:
        seen = set(map(id, spared))
        self.regions = [Region(array) for state in states for array in _arrays(state, seen)]


@kernel
def roll_back(checkpoint: Checkpoint) -> None:
    for number in range(len(checkpoint.regions)):
        memory, saved = checkpoint.regions[number].memory, checkpoint.regions[number].saved
        for i in range(len(memory)):
            memory[i] = saved[i] if len(saved) else 0
