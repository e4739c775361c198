"""A lock-free ring of frames for one producer and one consumer."""

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.maths.vectors import clear, copy
from rtaec.jit.atomics import acquire, release
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Indices, Matrix, State, zeros

WRITTEN, READ = 0, 16  # frames so far; two cache lines apart, so that the threads do not share one


class Ring(State):
    frames: Matrix  # (capacity, channels)
    counters: Indices
    owed: int  # frames that were dropped, and have yet to be made up with silence
    lost: int  # all frames ever dropped

    def __init__(self, capacity: int, channels: int) -> None:
        self.frames, self.counters = zeros(capacity, channels), np.zeros(2 * READ, np.int64)

    def take_all(self) -> NDArray[np.float32]:
        """For a consumer in Python."""
        out = np.empty((available(self), self.frames.shape[1]), np.float32)
        get(self, out)
        return out


@entry
def available(ring: Ring) -> int:
    return acquire(ring.counters, WRITTEN) - acquire(ring.counters, READ)


@entry
def space(ring: Ring) -> int:
    return len(ring.frames) - available(ring)


@entry
def put(ring: Ring, frames: Matrix) -> None:
    """Append all of `frames`, or drop them all. Silence later takes their place, which keeps the timeline."""
    capacity, free, written = len(ring.frames), space(ring), ring.counters[WRITTEN]
    silent = min(ring.owed, free)
    at = written % capacity
    clear(ring.frames[at : at + silent])
    clear(ring.frames[: max(0, at + silent - capacity)])
    ring.owed, written = ring.owed - silent, written + silent
    if len(frames) <= free - silent and ring.owed == 0:
        at = written % capacity
        copy(frames[: capacity - at], ring.frames[at:])
        copy(frames[capacity - at :], ring.frames)
        written += len(frames)
    else:
        ring.owed, ring.lost = ring.owed + len(frames), ring.lost + len(frames)
    release(ring.counters, WRITTEN, written)


@entry
def get(ring: Ring, out: Matrix) -> int:
    """Fill the start of `out` with what there is, and return how many frames that was."""
    capacity, read, count = len(ring.frames), ring.counters[READ], min(len(out), available(ring))
    at = read % capacity
    first = min(count, capacity - at)
    copy(ring.frames[at : at + first], out)
    copy(ring.frames[: count - first], out[first:])
    release(ring.counters, READ, read + count)
    return count


@kernel
def discard_before(ring: Ring, frame: int) -> None:
    """For the consumer: skip whatever is left of the frames before this number."""
    read = ring.counters[READ]
    release(ring.counters, READ, max(read, min(frame, read + available(ring))))
