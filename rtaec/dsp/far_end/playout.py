"""Receiving a queued far end in order to play it, for a device's callback.

The position moves on with the device's clock, so that the sender sees the pauses. Nothing is lost if it has moved
while a piece was being handed over, by less than the 3 s that the inbox keeps: the piece then sounds from its start,
and the position goes back there.
"""

from rtaec.dsp.far_end.inbox import NEVER, QUEUE_POSITION, Inbox, frames_from, receive
from rtaec.dsp.maths.vectors import clear
from rtaec.jit.atomics import release
from rtaec.jit.kernels import entry, f32, kernel
from rtaec.jit.state import Flat, Matrix, State


class Playout(State):
    inbox: Inbox
    taken: int  # the position of the next frame to play
    end: int  # of the queue, when it was last looked at
    position: int  # `taken`, and the silence that has been played since

    def __init__(self, inbox: Inbox) -> None:
        self.inbox = inbox
        self.taken = self.end = inbox.seen.end


@kernel
def _note_changes(playout: Playout) -> None:
    seen = playout.inbox.seen
    playout.taken, playout.end = min(playout.taken, seen.cut_at), min(playout.end, seen.cut_at)
    if playout.taken >= playout.end and seen.changed_from != NEVER:  # skip the silence before a new reply
        playout.taken = max(playout.taken, min(seen.changed_from, seen.end))
    playout.end, seen.changed_from, seen.cut_at = seen.end, NEVER, NEVER


@kernel
def _copy_clipped(source: Flat, target: Flat) -> None:
    for i in range(len(source)):
        target[i] = min(f32(1), max(f32(-1), source[i]))


@entry
def play_out(playout: Playout, played: Matrix) -> None:
    """Fill `played` with the next frames, and then with silence. They are clipped, so that they are what sounds."""
    inbox, done = playout.inbox, 0
    receive(inbox)
    _note_changes(playout)
    playout.taken = max(playout.taken, inbox.seen.first)
    while done < len(played) and playout.taken < playout.end:
        frames = frames_from(inbox, inbox.seen, playout.taken, min(len(played) - done, playout.end - playout.taken))
        _copy_clipped(frames, played[done:])
        playout.position = playout.taken = playout.taken + len(frames)
        done += len(frames)
    clear(played[done:])
    playout.position += len(played) - done
    release(inbox.counters, QUEUE_POSITION, playout.position)
