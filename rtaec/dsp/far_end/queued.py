"""Receiving a queued far end: laying the inbox's timeline into the history, and giving the delay tracker its hints.

The history holds the seconds to either side of the read position, where the kernels seek the echo. While a paired far
end is given instead, the timeline stands still.
"""

from rtaec.dsp.delay.read_position import STRIDE_S, lay, lay_silence
from rtaec.dsp.delay.states import Tracker, expect_kind
from rtaec.dsp.delay.tracker import expect_cut, expect_reply, expect_slip
from rtaec.dsp.far_end.inbox import ECHO_DELAY, NEVER, QUEUE_POSITION, Inbox, frames_from, receive
from rtaec.dsp.far_end.kinds import PAIRED, QUEUED
from rtaec.dsp.maths.history import span, write
from rtaec.dsp.maths.vectors import copy
from rtaec.jit.atomics import release
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, State


class QueuedFarEnd(State):
    """Positions are the inbox's. The history's own sample numbers are `skipped` greater."""

    inbox: Inbox
    tracker: Tracker
    stride: int
    skipped: int  # frames of the stream during which the timeline stood still
    stopped_at: int  # the stream's frame at which it last began to
    interrupted: bool  # a reply was sounding then
    taken: int  # the position up to which the timeline has been laid
    end: int  # of the timeline, when it was last looked at
    announced: int  # the start of the last reply that the tracker has been told of

    def __init__(self, inbox: Inbox, tracker: Tracker) -> None:
        self.inbox, self.tracker, self.stride = inbox, tracker, round(STRIDE_S * tracker.rate)
        self.taken = self.end = inbox.seen.end
        self.announced = -NEVER


@kernel
def _stream_time(far: QueuedFarEnd, position: int) -> int:
    return position + far.skipped - far.tracker.far.history.shift


@entry
def take_over(far: QueuedFarEnd, begun: Matrix, filled: int) -> None:
    """The far end comes from the queue from now on. The first `filled` samples of the block `begun` were paired."""
    tracker, history = far.tracker, far.tracker.far.history
    if tracker.kind == QUEUED:
        return
    expect_kind(tracker, QUEUED)
    for channel in range(len(begun)):
        write(history, channel, history.now, begun[channel, :filled])
    frames = history.now + filled
    far.skipped += frames - far.stopped_at
    history.ahead, history.laid = tracker.reach, frames + history.shift
    if far.interrupted and far.inbox.seen.cut_at == NEVER:
        expect_reply(tracker, frames)


@kernel
def stand_by(far: QueuedFarEnd, begun: Matrix, filled: int) -> None:
    """The far end is paired from now on. The block `begun` gets its first `filled` samples from the queue."""
    tracker, history = far.tracker, far.tracker.far.history
    if tracker.kind != QUEUED:
        return
    lay_ahead(far)
    far.stopped_at = history.now + filled
    far.interrupted = _stream_time(far, far.taken) > far.stopped_at
    for channel in range(len(begun)):
        copy(span(history, channel, far.stopped_at, filled), begun[channel])
    history.ahead = 0
    expect_kind(tracker, PAIRED)


@kernel
def _note_changes(far: QueuedFarEnd) -> None:
    """Move `taken` to where the history and the timeline begin to differ."""
    seen, history = far.inbox.seen, far.tracker.far.history
    if seen.cut_at != NEVER:
        history.laid = min(history.laid, seen.cut_at + far.skipped)
        far.end, far.announced = min(far.end, seen.cut_at), min(far.announced, seen.cut_at - 1)
        expect_cut(far.tracker, _stream_time(far, seen.cut_at))
    far.taken = min(far.taken, history.laid - far.skipped)
    if far.taken >= far.end:  # the silence up to a new reply is there already, and laying it would revise the past
        far.taken = min(seen.changed_from, seen.end)
    else:
        far.taken = min(seen.changed_from, far.taken)
    far.end, seen.changed_from, seen.cut_at = seen.end, NEVER, NEVER
    history.end = seen.end + far.skipped


@kernel
def _lay_until(far: QueuedFarEnd, stop: int) -> None:
    seen, history = far.inbox.seen, far.tracker.far.history
    oldest = max(stop, history.laid - far.skipped) - history.length
    far.taken = max(far.taken, seen.first, oldest)
    while far.taken < stop:
        frames = frames_from(far.inbox, seen, far.taken, stop - far.taken)
        lay(history, far.taken + far.skipped, frames)
        far.taken += len(frames)


@kernel
def _announce_reply(far: QueuedFarEnd, horizon: int) -> None:
    starts, newest = far.inbox.seen.reply_starts, far.announced
    for i in range(len(starts)):
        if newest < starts[i] < horizon:
            newest = starts[i]
    if newest > far.announced:
        far.announced = newest
        expect_reply(far.tracker, _stream_time(far, newest))


@entry
def lay_ahead(far: QueuedFarEnd) -> None:
    """Lay all that the next block may read."""
    tracker, history = far.tracker, far.tracker.far.history
    receive(far.inbox)
    _note_changes(far)
    horizon = history.now + tracker.block + history.shift + tracker.reach - far.skipped
    if far.taken < min(far.end, horizon):
        _lay_until(far, min(far.end, horizon + far.stride))
    if history.laid < horizon + far.skipped:
        lay_silence(history, horizon + far.skipped + far.stride)
    _announce_reply(far, horizon)


@entry
def tell_position(far: QueuedFarEnd, filled: int) -> None:
    """Tell the sender where the microphone is: `filled` samples into the next block."""
    tracker, history, counters = far.tracker, far.tracker.far.history, far.inbox.counters
    delay = onset_delay(tracker) - tracker.mic_delay.samples if tracker.found or tracker.fixed else 0.0
    release(counters, ECHO_DELAY, max(0, round(delay)))
    release(counters, QUEUE_POSITION, history.now + filled + history.shift - far.skipped)


@entry
def move_position(far: QueuedFarEnd, filled: int, frames: int) -> None:
    """The microphone has lost so many frames, or gained them if they are negative."""
    lay_ahead(far)
    expect_slip(far.tracker, frames)
    lay_ahead(far)
    tell_position(far, filled)


@kernel
def onset_delay(tracker: Tracker) -> float:
    """Of an echo that has been found, or else of the one that a fixed delay stands for."""
    return tracker.far.delay + (tracker.onset if tracker.found else tracker.lead)
