"""States as layouts, from which a program without Python can make any number of copies, at any address.

A copy has memory of its own: the slots of all its states, the arrays that kernels write, and its reserved room. All
copies of all layouts share the constants, and the tables that kernels compute.
"""

import bisect
import dataclasses
import enum
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.jit.checkpoint import Checkpoint
from rtaec.jit.kernels import Kernel
from rtaec.jit.memory import is_reserved
from rtaec.jit.state import CACHE_LINE, State, StateType
from rtaec.jit.tables import filler_of

SLOT_BYTES = 8
SOUGHT_BYTES = 4096  # a constant of this size is worth seeking among the others, since it may be the start of one
_NULL = 0


class Base(enum.IntEnum):
    """What a slot holds: a number, or a pointer into one of the three memories."""

    NUMBER, OWN, CONSTANTS, TABLES = range(4)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The root state's slots come first."""

    size: int  # of a copy's own memory, which starts as zeros
    used_size: int  # the start of that; the rest is reserved room, which is best left untouched
    slots: NDArray[np.int64]  # a pointer is the bytes from the last one with its base, since that compresses well
    bases: NDArray[np.uint8]  # of each slot
    copies: NDArray[np.uint32]  # rows of the place in the own memory, the place in the constants, and the bytes
    tables: list[int]  # the numbers of those that it needs


@dataclasses.dataclass(frozen=True)
class Table:
    fill: Kernel
    size: int
    place: int


def _lined(size: int) -> int:
    return size + -size % CACHE_LINE


class _Spans:
    """The memory under some arrays. Views that overlap lie in one span, and spans keep the arrays' order."""

    def __init__(self, arrays: Iterable[NDArray[Any]]) -> None:
        self.starts: list[int] = []
        self._stops: list[int] = []
        arrays = [array for array in arrays if array.nbytes]
        for start, size in sorted((array.ctypes.data, array.nbytes) for array in arrays):
            if self._stops and start < self._stops[-1]:
                self._stops[-1] = max(self._stops[-1], start + size)
            else:
                self.starts.append(start)
                self._stops.append(start + size)
        self.arrays: dict[int, list[NDArray[Any]]] = {}  # by the span's start
        for array in arrays:
            self.arrays.setdefault(self.start_of(array.ctypes.data) or 0, []).append(array)

    def start_of(self, address: int) -> int | None:
        number = bisect.bisect_right(self.starts, address) - 1
        return self.starts[number] if number >= 0 and address < self._stops[number] else None

    def content(self, start: int) -> NDArray[np.uint8]:
        memory = np.zeros(self._stops[bisect.bisect_left(self.starts, start)] - start, np.uint8)
        for array in self.arrays[start]:
            memory[array.ctypes.data - start :][: array.nbytes] = array.reshape(-1).view(np.uint8)
        return memory


def _contents(root: State, left_out: Collection[type[State]]) -> tuple[list[State], list[NDArray[Any]]]:
    """All states and arrays that it holds."""
    states, arrays, seen = [root], [], {root.address}
    for state in states:
        for _, (value, *_) in sorted(state._owned.items()):
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, State):
                    arrays.append(part)
                elif part.address not in seen and not isinstance(part, tuple(left_out)):
                    seen.add(part.address)
                    states.append(part)
    return states, arrays


class Shared:
    """What all layouts have in common. It grows with each that is added."""

    def __init__(self) -> None:
        self.constants = bytearray()
        self.tables: list[Table] = []
        self.tables_size = 0
        self.kinds: set[StateType] = set()  # of all the states
        self._places: dict[bytes, int] = {}

    def constant(self, content: bytes) -> int:
        """Its place."""
        if content not in self._places:
            place = self.constants.find(content) if len(content) >= SOUGHT_BYTES else -1
            if place % CACHE_LINE:
                self.constants += bytes(-len(self.constants) % CACHE_LINE)
                place = len(self.constants)
                self.constants += content
            self._places[content] = place
        return self._places[content]

    def table(self, fill: Kernel, size: int) -> int:
        """Its number."""
        for number, table in enumerate(self.tables):
            if (table.fill, table.size) == (fill, size):
                return number
        self.tables.append(Table(fill, size, self.tables_size))
        self.tables_size += _lined(size)
        return len(self.tables) - 1

    def add(self, build: Callable[[], State], left_out: Collection[type[State]] = ()) -> Layout:
        """The layout of what `build` makes. An array is constant if it is read-only, or if two results share it.

        Pointers to states that are `left_out` become null.
        """
        root, twin = build(), build()
        return _Relocator(self, root, left_out, _Spans(_contents(twin, left_out)[1])).layout()


class _Row(NamedTuple):
    """The slots of a state, of a list of states, or of a checkpoint's addresses."""

    values: NDArray[np.int64]
    pointers: dict[int, Any]  # by slot: the address that it holds, or the key of its target in `_places`


class _Relocator:
    def __init__(self, shared: Shared, root: State, left_out: Collection[type[State]], twins: _Spans) -> None:
        self._shared, self._twins = shared, twins
        states, arrays = _contents(root, left_out)
        self._spans = _Spans([*(state._slots for state in states), *arrays])
        self._rows: dict[Any, _Row] = {}
        self._places: dict[Any, tuple[Base, int]] = {_NULL: (Base.NUMBER, 0)}
        self._size = 0
        self._copies: list[tuple[int, int, int]] = []
        self._tables: list[int] = []
        for state in states:
            self._add_state(state, tuple(left_out))
            if isinstance(state, Checkpoint):
                self._add_checkpoint(state)

    def _add_state(self, state: State, left_out: tuple[type[State], ...]) -> None:
        self._shared.kinds.add(state._numba_type_)
        row = self._rows[state.address] = _Row(state._slots.copy(), {})
        for slot, (value, *table) in sorted(state._owned.items()):
            if isinstance(value, list):
                row.pointers[slot] = key = "list", state.address, slot
                self._rows[key] = _Row(table[0], {number: item.address for number, item in enumerate(value, 1)})
            elif isinstance(value, State):
                row.pointers[slot] = _NULL if isinstance(value, left_out) else value.address
            else:
                row.pointers[slot] = value.ctypes.data if value.nbytes else _NULL

    def _add_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Its addresses have to move too. Each of its copies is among the constants already, as a region's first
        content, so all of those take the place of `saved`."""
        shared, row, slots = self._shared, self._rows[checkpoint.address], Checkpoint._numba_type_.fields
        addresses, saved = checkpoint.addresses, checkpoint.saved
        self._rows[addresses.ctypes.data] = _Row(addresses, dict(enumerate(addresses.tolist())))
        copies = (saved[start:][:length] for start, length in zip(checkpoint.starts, checkpoint.lengths, strict=True))
        starts = np.array([shared.constant(copy.tobytes()) // saved.itemsize for copy in copies], np.int64)
        self._places[checkpoint.starts.ctypes.data] = Base.CONSTANTS, shared.constant(starts.tobytes())
        self._places[saved.ctypes.data] = Base.CONSTANTS, 0
        row.values[slots["saved"][0] + 1] = len(shared.constants) // saved.itemsize  # its length

    def _take(self, size: int) -> int:
        """The place of so many more bytes of the own memory."""
        place = _lined(self._size)
        self._size = place + size
        return place

    def _add_span(self, start: int) -> None:
        content, shared = self._spans.content(start), self._shared
        is_written = any(array.flags.writeable for array in self._spans.arrays[start])
        if (fill := filler_of(start)) is not None:
            self._tables.append(number := shared.table(fill, len(content)))
            self._places[start] = Base.TABLES, shared.tables[number].place
        elif not is_written or self._twins.start_of(start) is not None:
            self._places[start] = Base.CONSTANTS, shared.constant(content.tobytes())
        else:
            self._places[start] = Base.OWN, (place := self._take(len(content)))
            if content.any():
                self._copies.append((place, shared.constant(content.tobytes()), len(content)))

    def _place(self, target: Any) -> tuple[Base, int]:
        if target in self._places:
            return self._places[target]
        start = self._spans.start_of(target)
        assert start is not None, "a pointer leads to memory that no state holds"
        base, place = self._places[start]
        return base, place + target - start

    def _slots(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        slots = np.concatenate([row.values for row in self._rows.values()])
        bases, last = np.zeros(len(slots), np.uint8), dict.fromkeys(Base, 0)
        for key, row in self._rows.items():
            first = self._places[key][1] // SLOT_BYTES
            for slot, target in sorted(row.pointers.items()):
                base, place = self._place(target)
                slots[first + slot], bases[first + slot] = place - last[base], base
                last[base] = place
        return slots, bases

    def layout(self) -> Layout:
        for key, row in self._rows.items():
            self._places[key] = Base.OWN, self._size
            self._size += row.values.nbytes
        spans = {start: arrays for start, arrays in self._spans.arrays.items() if start not in self._places}
        reserved = [start for start, arrays in spans.items() if is_reserved(arrays[0])]
        for start in spans:
            if start not in reserved:
                self._add_span(start)
        used_size = self._size
        for start in reserved:
            self._add_span(start)
        copies = np.array(self._copies, np.uint32).reshape(-1, 3)
        return Layout(self._size, used_size, *self._slots(), copies, self._tables)
