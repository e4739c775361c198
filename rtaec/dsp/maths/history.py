"""The recent past of a multichannel signal, addressed by the stream's sample numbers.

A far end that is queued has a future as well, and may slip against the stream: see dsp/delay/read_position.py.
"""

from rtaec.dsp.maths.vectors import clear, copy, variance
from rtaec.jit.kernels import inlined, kernel
from rtaec.jit.memory import reserved
from rtaec.jit.state import Matrix, State, Vector, zeros


class History(State):
    samples: Matrix  # (channels, 2 * length or more): each sample is stored twice, so any span is contiguous
    length: int
    origin: int  # the signal's own number of a sample that has lain in the first column
    now: int  # samples written so far
    shift: int  # the signal's own number of a sample, less the stream's
    postponed: int  # samples by which what is pushed lies after `now`
    ahead: int  # samples after `now` that may be read
    laid: int  # the signal's own number up to which they have been written,
    end: int  # and up to which they hold audio
    revised: bool  # its past has changed since the last block,
    retouch: int  # in more than so many of its newest samples

    def __init__(self, channels: int, least: int, block: int, room: int = 0) -> None:
        """`use_all_room` can later make it longer by `room` samples."""
        self.length = block * -(-least // block)
        self.samples = (reserved if room else zeros)(channels, 2 * (self.length + room))
        self.samples[:, : 2 * self.length] = 0  # so that the audio thread finds these pages in place


@kernel
def write(history: History, channel: int, start: int, values: Vector) -> None:
    """From the stream's sample number `start` on."""
    row, length = history.samples[channel], history.length
    at = (start + history.shift - history.origin) % length
    copy(values, row[at:])
    copy(values[: length - at], row[at + length :])
    copy(values[length - at :], row)


@kernel
def push(history: History, block: Matrix) -> None:
    for channel in range(len(block)):
        write(history, channel, history.now + history.postponed, block[channel])
    history.now += block.shape[1]


@kernel
def postpone(history: History, samples: int) -> None:
    """Delay the signal by so much more, or less, and its past with it."""
    history.shift -= samples
    history.postponed += samples
    history.revised |= samples != 0


@inlined
def span(history: History, channel: int, stop: int, count: int) -> Vector:
    """A view of the `count` samples before sample number `stop`. Times before the start are silent."""
    start = (stop + history.shift - history.origin - count) % history.length
    return history.samples[channel, start : start + count]


@kernel
def use_all_room(history: History) -> None:
    """Grow to the full length, and keep the past."""
    old, new = history.length, history.samples.shape[1] // 2
    if new == old:
        return
    for channel in range(len(history.samples)):
        row = history.samples[channel]
        copy(span(history, channel, history.now, old), row)
        clear(row[old : 2 * old])
        copy(row[:old], row[new:])
    history.length, history.origin = new, history.now + history.shift - old


@kernel
def total_power(history: History, stop: int, count: int) -> float:
    total = 0.0
    for channel in range(len(history.samples)):
        total += variance(span(history, channel, stop, count))
    return total


@kernel
def silence(history: History, stop: int, count: int) -> None:
    """Erase the `count` samples before sample number `stop`."""
    for channel in range(len(history.samples)):
        erased = span(history, channel, stop, max(0, min(count, history.length)))
        clear(erased)
        write(history, channel, stop - len(erased), erased)


@kernel
def acknowledge_revision(history: History) -> bool:
    """Whether the past has changed since the last call. The last of its readers in a block calls this."""
    revised, history.revised = history.revised, False
    return revised
