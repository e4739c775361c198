"""A join whose audio is placed by the clock, since its writer may pause: a capture of the system's audio, or the voice.

The reader never stops for long. Frames that have not come are silence, and the two streams stay in step across them.
"""

from rtaec.dsp.maths.vectors import clear
from rtaec.jit.atomics import acquire, release
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix
from rtaec.live.cards.formats import PERIOD_S
from rtaec.live.realtime.follower import LARGEST_LEAD_S, follow, note_dropout
from rtaec.live.realtime.join import DROPOUTS, ORIGIN_NS, PLAYED, Join, move, read_present, record_played, step


def crossing(channels: int, rate: int, reader_rate: int, delay_s: float, patience_s: float) -> Join:
    """The reader is `delay_s` behind the writer. A writer that is `patience_s` late has paused."""
    join = Join(channels, rate, reader_rate, 0, patience_s)
    join.behind = round(delay_s * rate)
    return join


@kernel
def _overdue(join: Join, time_s: float) -> float:
    """Frames that should have been written by now, and have not."""
    return (time_s - 1e-9 * acquire(join.counters, ORIGIN_NS)) * join.rate - acquire(join.counters, PLAYED)


@kernel
def record_captured(join: Join, frames: Matrix, dropout: bool, time_s: float) -> None:
    """A pause before them becomes silence, of whole periods: a mixer that keeps its beat is then met to the frame."""
    missing, period, size = _overdue(join, time_s) - len(frames), PERIOD_S * join.rate, join.tape.shape[1] // 2
    if missing > join.buffer:
        first, silent = join.counters[PLAYED], round(round(missing / period) * period)
        for i in range(min(silent, size)):
            at = (first + i) % size
            for channel in range(len(join.tape)):
                join.tape[channel, at] = join.tape[channel, at + size] = 0
        release(join.counters, PLAYED, first + silent)
    record_played(join, frames, dropout or missing > join.buffer, time_s)


@kernel
def keep_time(join: Join, arrived: int, waiting: int, dropout: bool, time_s: float) -> None:
    """For the reader's callback, which has `waiting` frames to fill, `arrived` of them new."""
    follower, dropouts = join.follower, acquire(join.counters, DROPOUTS)
    if dropout or dropouts != join.dropouts:
        join.dropouts = dropouts
        note_dropout(follower)
    if _overdue(join, time_s) > join.buffer:
        return
    newest = (time_s - 1e-9 * acquire(join.counters, ORIGIN_NS)) * join.rate - join.behind
    lead = newest - join.position - join.fraction - waiting * step(join)
    if follower.dropout and abs(lead) > LARGEST_LEAD_S * join.rate:
        move(join, lead)
        note_dropout(follower)
    else:
        move(join, follow(follower, lead / join.rate, arrived / join.mic_rate) * join.rate)


@kernel
def read_or_pass(join: Join, due: int, out: Matrix) -> tuple[int, int]:
    """Fill `out` with what has come, and then up to `due` frames with silence. Returns both counts."""
    present = read_present(join, out)
    silent = max(0, min(due, len(out)) - present)
    clear(out[present : present + silent])
    move(join, silent * step(join))
    return present, silent
