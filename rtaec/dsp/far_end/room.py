"""The memory of the inbox's ring. The host allocates and frees it, on the sender's thread, when these kernels ask."""

import numpy as np

from rtaec.dsp.far_end.inbox import ACKNOWLEDGED, NEVER, VERSION, Contents, Inbox, frames_from, post
from rtaec.dsp.maths.vectors import copy
from rtaec.jit.atomics import acquire
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.memory import address_in, matrix_at
from rtaec.jit.state import Indices, State, Vector

MARGIN_S = 0.25  # that a new ring holds beyond what is needed: a few more pieces
GROWTH = 1.5  # the least factor by which it grows, so that moving in costs little in all
IDLE_S = 10.0  # a ring that is so much longer than twice the need is exchanged for a smaller one
MOST_SPENT = 64  # while any is not freed the ring only grows, and 600 s are reached in twenty steps


class Spent(State):
    """Rings that the sender has left. It outlasts a reset."""

    addresses: Indices
    count: int
    version: int  # once the receiver has acknowledged this, it reads none of them

    def __init__(self) -> None:
        self.addresses = np.zeros(MOST_SPENT, np.int64)


@kernel
def wanted_frames(contents: Contents, spent: Spent, needed: int, rate: int) -> int:
    """The length of the ring that is to replace the present one, or 0 if that will do."""
    ample = needed + round(MARGIN_S * rate)
    if needed > contents.capacity:
        return max(ample, round(GROWTH * contents.capacity))
    if contents.capacity > 2 * needed + IDLE_S * rate and spent.count == 0:
        return ample
    return 0


@kernel
def leave_ring(contents: Contents, spent: Spent, version: int) -> None:
    if contents.ring:
        spent.addresses[spent.count] = contents.ring
        spent.count += 1
    spent.version = version


@kernel
def move_in(inbox: Inbox, contents: Contents, spent: Spent, memory: Vector) -> None:
    capacity, position = len(memory) // inbox.channels, contents.first
    ring = matrix_at(address_in(memory), capacity, inbox.channels)
    while position < contents.end:
        target = ring[position % capacity :]
        frames = frames_from(inbox, contents, position, min(contents.end - position, len(target)))
        copy(frames, target)
        position += len(frames)
    leave_ring(contents, spent, inbox.counters[VERSION] + 2)
    contents.ring, contents.capacity = address_in(memory), capacity
    post(inbox, contents, NEVER, NEVER)


@entry
def take_spent(inbox: Inbox, spent: Spent) -> int:
    """The address of a ring that may be freed now, or 0."""
    if spent.count == 0 or acquire(inbox.counters, ACKNOWLEDGED) < spent.version:
        return 0
    spent.count -= 1
    return int(spent.addresses[spent.count])
