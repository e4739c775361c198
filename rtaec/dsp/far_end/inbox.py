"""The inbox: a far end that one thread hands over, and another takes. Neither ever waits for the other.

The audio lies in a ring, at the stream's rate. Each frame has a position, which counts on for ever, and is stored at
that position modulo the ring's length. The sender writes the ring, and then posts a description of its contents. The
receiver works from the last description that it could read whole, and acknowledges it.
"""

import numpy as np

from rtaec.jit.atomics import acquire, fence, release
from rtaec.jit.kernels import inlined, kernel
from rtaec.jit.memory import matrix_at
from rtaec.jit.state import Indices, Matrix, State

NEVER = 2**62  # a position
REPLY_STARTS = 16  # that are remembered. They are only hints, and it is rare for two to wait
# The sender writes the first counter, and the receiver the others, two cache lines away.
VERSION = 0  # of the description; odd while it is being written
ACKNOWLEDGED = 16  # the version that the receiver works from
QUEUE_POSITION = 17  # of a queued far end, at the microphone's next frame
ECHO_DELAY = 18  # frames from that position back to what the microphone is hearing
CAPTURE_POSITION = 19  # of the next frame that a captured far end gives


class Contents(State):
    kind: int  # PAIRED until something is handed over
    ring: int  # its address
    capacity: int  # and its frames
    first: int  # the positions that it holds
    end: int
    changed_from: int  # the earliest that has been written since the last acknowledgement, or NEVER
    cuts: int  # times that playback has been cut,
    cut_at: int  # and the earliest position of those since the last acknowledgement
    piece: int  # frames in the newest piece
    reply_starts: Indices  # positions, in any order; -NEVER for none

    def __init__(self, end: int) -> None:
        self.first = self.end = end
        self.changed_from, self.cut_at, self.reply_starts = NEVER, NEVER, np.full(REPLY_STARTS, -NEVER, np.int64)


class Inbox(State):
    channels: int
    counters: Indices
    posted: Contents
    unchecked: Contents  # the receiver's scratch
    seen: Contents  # what it works from. There `changed_from` and `cut_at` stand until it has dealt with them

    def __init__(self, channels: int, earliest: int) -> None:
        """Nothing can be put before the position `earliest`."""
        self.channels, self.counters = channels, np.zeros(CAPTURE_POSITION + 1, np.int64)
        self.posted, self.unchecked, self.seen = (Contents(earliest) for _ in range(3))


@inlined
def ring_of(inbox: Inbox, contents: Contents) -> Matrix:
    ring: Matrix = matrix_at(contents.ring, contents.capacity, inbox.channels)
    return ring


@inlined
def frames_from(inbox: Inbox, contents: Contents, position: int, count: int) -> Matrix:
    """A view of `count` frames, or of fewer where the ring wraps."""
    at = position % contents.capacity
    return ring_of(inbox, contents)[at : at + count]


@kernel
def _copy(source: Contents, target: Contents) -> None:
    target.kind, target.ring, target.capacity = source.kind, source.ring, source.capacity
    target.first, target.end, target.changed_from = source.first, source.end, source.changed_from
    target.cuts, target.cut_at, target.piece = source.cuts, source.cut_at, source.piece
    for i in range(REPLY_STARTS):
        target.reply_starts[i] = source.reply_starts[i]


@kernel
def post(inbox: Inbox, contents: Contents, changed_from: int, cut_at: int) -> None:
    """For the sender, once the ring is as `contents` says. Either position may be NEVER."""
    version = inbox.counters[VERSION]
    if acquire(inbox.counters, ACKNOWLEDGED) == version:
        contents.changed_from = contents.cut_at = NEVER
    contents.changed_from, contents.cut_at = min(contents.changed_from, changed_from), min(contents.cut_at, cut_at)
    release(inbox.counters, VERSION, version + 1)
    fence()
    _copy(contents, inbox.posted)
    release(inbox.counters, VERSION, version + 2)


@kernel
def receive(inbox: Inbox) -> None:
    """For the receiver: bring `seen` up to date, unless the sender is posting at this very moment."""
    version, seen, fresh = acquire(inbox.counters, VERSION), inbox.seen, inbox.unchecked
    if version == inbox.counters[ACKNOWLEDGED] or version % 2:
        return
    _copy(inbox.posted, fresh)
    fence()
    if acquire(inbox.counters, VERSION) != version:
        return
    fresh.changed_from = min(fresh.changed_from, seen.changed_from)
    fresh.cut_at = seen.cut_at if fresh.cuts == seen.cuts else min(fresh.cut_at, seen.cut_at)
    _copy(fresh, seen)
    release(inbox.counters, ACKNOWLEDGED, version)
