"""Receiving a far end that is captured from the system's audio. It is laid by its arrival; the microphone is the clock.

Each of the microphone's frames takes one frame of what waits. While that goes on, the two keep step to the sample. If
nothing waits, the capture has run dry, and the far end is silent. After that, and after a backlog, it is laid anew with
just enough in hand to ride out the jitter.

Pieces may come in bursts, on either side. The first burst looks like a backlog, and is dropped. If the capture then
runs dry and as much comes at once again, that much is kept in hand from then on.
"""

from rtaec.dsp.far_end.inbox import CAPTURE_POSITION, NEVER, Inbox, frames_from
from rtaec.dsp.maths.vectors import clear, deinterleave
from rtaec.jit.atomics import release
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, State

JITTER_S = 0.01  # kept in hand beyond a piece of each side: callbacks are seldom later than this
LONGEST_MIC_PIECE_S = (
    0.05  # a program that processes more at a time is not paced by a device, and needs no more in hand
)
BACKLOG_S = 0.03  # more than that has been waiting all through
WINDOW_S = 0.5  # this time, which holds three of the largest pieces: a backlog, or a capture's clock that is fast
DROPOUT_S = 1.0  # so much more is a backlog at once: the microphone has been away
LONGEST_BURST_S = 0.5  # the microphone cannot be held back for a longer one
RECURRING_S = 5.0  # bursts that are further apart are single mishaps, and not worth the latency


class CapturedFarEnd(State):
    """Times are in frames."""

    inbox: Inbox
    rate: int
    taken: int  # the inbox's position of the next frame
    lead_in: int  # silence that comes before it
    dry: bool  # the stream has asked for more than there was
    clock: int  # frames that it has asked for
    window_end: int  # on that clock
    least: int  # that waited at any call in this window,
    most: int  # and the most
    burst: int  # what has come at once more than once
    suspected: int  # what has come at once lately,
    suspected_at: int  # and when

    def __init__(self, inbox: Inbox, rate: int) -> None:
        self.inbox, self.rate, self.dry = inbox, rate, True


@kernel
def _open_window(far: CapturedFarEnd) -> None:
    far.window_end, far.least, far.most = far.clock + round(WINDOW_S * far.rate), NEVER, 0


@kernel
def _note_arrival(far: CapturedFarEnd, arrived: int) -> None:
    """Of what has ended a dry spell."""
    if arrived > LONGEST_BURST_S * far.rate:
        return
    if far.clock - far.suspected_at > RECURRING_S * far.rate:
        far.suspected = 0
    far.burst = max(far.burst, min(arrived, far.suspected))
    if arrived >= far.suspected:
        far.suspected, far.suspected_at = arrived, far.clock


@kernel
def _backlog(far: CapturedFarEnd, waiting: int, count: int, wanted: int) -> int:
    """At the end of each window: frames that neither the leanest call in it nor a burst had any use for."""
    far.least, far.most = min(far.least, waiting), max(far.most, waiting)
    if far.clock < far.window_end:
        return 0
    unused = min(far.least - 2 * count - round(JITTER_S * far.rate), far.most - wanted)
    _open_window(far)
    return unused if unused > BACKLOG_S * far.rate else 0


@kernel
def _lay_anew(far: CapturedFarEnd, excess: int) -> None:
    """Drop so many frames, or put silence first if they are negative."""
    far.taken += max(0, excess - far.lead_in)
    far.lead_in = max(0, far.lead_in - excess)
    far.dry = False
    _open_window(far)


@entry
def pace(far: CapturedFarEnd, count: int) -> bool:
    """Call once before the microphone's next `count` frames take theirs. True if the capture has been laid anew."""
    seen, jitter, longest_piece = far.inbox.seen, round(JITTER_S * far.rate), round(LONGEST_MIC_PIECE_S * far.rate)
    far.taken, far.clock = max(far.taken, seen.first), far.clock + count
    waiting = far.lead_in + seen.end - far.taken
    if waiting <= 0 or count == 0:
        return False
    if far.dry:
        _note_arrival(far, waiting - max(0, count - longest_piece))
    at_once = max(seen.piece, far.burst)
    wanted = count + at_once + jitter
    if far.dry or waiting - wanted > DROPOUT_S * far.rate:
        _lay_anew(far, max(waiting - wanted, -(longest_piece + at_once - seen.piece + jitter)))
        return True
    backlog = _backlog(far, waiting, count, wanted)
    if backlog:
        _lay_anew(far, backlog)
    return backlog > 0


@entry
def take_captured(far: CapturedFarEnd, block: Matrix, at: int, count: int) -> None:
    """Fill `count` samples of a block (loudspeakers, samples), from the sample `at` on."""
    seen, stop, silent = far.inbox.seen, at + count, min(far.lead_in, count)
    for channel in range(len(block)):
        clear(block[channel, at:stop])
    far.taken, far.lead_in, at = max(far.taken, seen.first), far.lead_in - silent, at + silent
    while at < stop and far.taken < seen.end:
        frames = frames_from(far.inbox, seen, far.taken, min(stop - at, seen.end - far.taken))
        deinterleave(frames, block, at)
        far.taken, at = far.taken + len(frames), at + len(frames)
    far.dry |= at < stop
    release(far.inbox.counters, CAPTURE_POSITION, far.taken)
