"""The sending side of the inbox: where each piece belongs, and how much of a reply has sounded. One thread at a time.

A queued far end is one timeline. Replies lie on it where they are expected to sound, with silence between them. A
captured one is its pieces in a row.

`queue` and `feed` return DONE or a refusal, or else the number of floats that `give_ring` must get before they are
called again. Only with DONE has anything been handed over.
"""

from rtaec.dsp.delay.read_position import REACH_S
from rtaec.dsp.far_end.inbox import (
    CAPTURE_POSITION,
    ECHO_DELAY,
    NEVER,
    QUEUE_POSITION,
    REPLY_STARTS,
    Contents,
    Inbox,
    frames_from,
    post,
    ring_of,
)
from rtaec.dsp.far_end.kinds import CAPTURED, QUEUED
from rtaec.dsp.far_end.resampler import Resampler, begin_sound, resample
from rtaec.dsp.far_end.room import Spent, move_in, wanted_frames
from rtaec.dsp.maths.vectors import clear, copy
from rtaec.jit.atomics import acquire
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, State, Vector

LIMIT_S = 600  # of a queue: far longer than any reply; more means that nothing takes it out
KEPT_S = 30  # of a capture's newest audio, if nothing takes it out
FOLLOW_S = 0.1  # a piece that is no later than this may still follow without a gap, since players buffer as much
PAUSE_S = 0.5  # a piece that comes sooner than this after the last has ended belongs to the same reply

DONE = 0
TOO_MUCH = -1  # the queue would hold more than LIMIT_S
OTHER_KIND = -2  # a queue and a capture do not mix
NO_INBOX = -3  # the paper preset takes only a paired far end


class Sender(State):
    inbox: Inbox
    contents: Contents  # as they will be posted
    spent: Spent
    resampler: Resampler
    rate: int
    behind: int  # frames before a queue's position that the ring keeps, since the position can move back
    open_ended: bool  # the next piece may go on from the last one
    replies: int  # that have begun
    reply_start: int  # of the newest reply, had it been played without pauses; NEVER after a cut
    longest_pause: int  # within a reply

    def __init__(self, channels: int, rate: int) -> None:
        self.rate, self.behind = rate, round(REACH_S * rate)
        self.inbox, self.contents = Inbox(channels, -self.behind), Contents(-self.behind)
        self.spent, self.resampler = Spent(), Resampler(rate, channels)
        self.reply_start, self.longest_pause = NEVER, round(PAUSE_S * rate)


@kernel
def _resampled_length(sender: Sender, audio: Matrix, rate: int) -> int:
    """At most."""
    return len(audio) * sender.rate // rate + 1


@kernel
def _room_wanted(sender: Sender, oldest: int, start: int, count: int) -> int:
    """Let go of all before `oldest`. Returns the floats of a ring for `count` frames from `start`, or 0 if they fit."""
    contents, resampler = sender.contents, sender.resampler
    contents.first = min(contents.end, max(contents.first, oldest))
    first = contents.first if contents.first < contents.end else start
    if sender.open_ended and start == contents.end:
        first = min(first, resampler.settled)
    return wanted_frames(contents, sender.spent, start + count - first, sender.rate) * sender.inbox.channels


@kernel
def _write(sender: Sender, audio: Matrix, rate: int, table: Vector, start: int) -> None:
    """At `start`, which is not before the end, and with silence up to there."""
    inbox, contents, resampler = sender.inbox, sender.contents, sender.resampler
    if contents.first == contents.end:
        contents.first = contents.end = start
    while contents.end < start:
        gap = frames_from(inbox, contents, contents.end, start - contents.end)
        clear(gap)
        contents.end += len(gap)
    if not sender.open_ended or rate != resampler.rate:
        begin_sound(resampler, rate, start)
    changed_from = resampler.settled
    resample(resampler, audio, table, ring_of(inbox, contents))
    contents.first, contents.end = min(contents.first, changed_from), resampler.end
    contents.piece, sender.open_ended = len(audio) * sender.rate // rate, True
    post(inbox, contents, changed_from, NEVER)


@kernel
def _begin_reply(sender: Sender, start: int) -> None:
    """Or go on with the last one, after a short pause."""
    contents, pause = sender.contents, start - sender.contents.end
    contents.reply_starts[sender.replies % REPLY_STARTS] = start
    sender.replies, sender.open_ended = sender.replies + 1, False
    if sender.reply_start == NEVER or pause > sender.longest_pause:
        sender.reply_start = start
    else:
        sender.reply_start += pause


@entry
def queue(sender: Sender, audio: Matrix, rate: int, table: Vector, after: int, follows: bool) -> int:
    """Behind what is queued, but no sooner than `after` frames from the position, unless it `follows` on from that."""
    contents, position = sender.contents, acquire(sender.inbox.counters, QUEUE_POSITION)
    if contents.kind == CAPTURED:
        return OTHER_KIND
    if len(audio) == 0:
        return DONE
    due = position + after - (round(FOLLOW_S * sender.rate) if follows else 0)
    begins = due > contents.end or not sender.open_ended
    start = max(contents.end, position + after) if begins else contents.end
    if max(0, start - position) * rate + len(audio) * sender.rate > LIMIT_S * sender.rate * rate:
        return TOO_MUCH
    wanted = _room_wanted(sender, position - sender.behind, start, _resampled_length(sender, audio, rate))
    if wanted:
        return wanted
    if begins:
        _begin_reply(sender, start)
    contents.kind = QUEUED
    _write(sender, audio, rate, table, start)
    return DONE


@entry
def feed(sender: Sender, audio: Matrix, rate: int, table: Vector) -> int:
    """A capture's newest piece."""
    contents, newest = sender.contents, audio[max(0, len(audio) - KEPT_S * rate) :]
    if contents.kind == QUEUED:
        return OTHER_KIND
    if len(audio) == 0:
        return DONE
    start, count = max(0, contents.end), _resampled_length(sender, newest, rate)
    oldest = max(acquire(sender.inbox.counters, CAPTURE_POSITION), start + count - 1 - KEPT_S * sender.rate)
    wanted = _room_wanted(sender, oldest, start, count)
    if wanted:
        return wanted
    contents.kind = CAPTURED
    _write(sender, newest, rate, table, start)
    return DONE


@entry
def give_ring(sender: Sender, memory: Vector) -> None:
    move_in(sender.inbox, sender.contents, sender.spent, memory)


@entry
def cut(sender: Sender, after: int) -> float:
    """Playback stops `after` frames from the position. Returns the seconds of its reply that have sounded."""
    contents, counters = sender.contents, sender.inbox.counters
    if contents.kind == CAPTURED:
        return 0.0
    position = acquire(counters, QUEUE_POSITION)
    sounded = min(contents.end, position - acquire(counters, ECHO_DELAY)) - sender.reply_start
    at, sender.reply_start, sender.open_ended = position + after, NEVER, False
    contents.first, contents.end, contents.cuts = min(contents.first, at), min(contents.end, at), contents.cuts + 1
    for i in range(REPLY_STARTS):
        if contents.reply_starts[i] >= at:
            contents.reply_starts[i] = -NEVER
    post(sender.inbox, contents, NEVER, at)
    return max(0, sounded) / sender.rate


@entry
def read_back(sender: Sender, start: int, out: Matrix) -> None:
    """What has been queued from the position `start` on, and silence where the ring holds nothing."""
    contents = sender.contents
    position, stop = max(start, contents.first), min(start + len(out), contents.end)
    clear(out)
    while position < stop:
        frames = frames_from(sender.inbox, contents, position, stop - position)
        copy(frames, out[position - start :])
        position += len(frames)
