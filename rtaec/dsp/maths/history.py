"""The recent past of a multichannel signal, addressed by the stream's sample numbers.

A far end that is queued has a future as well, and may slip against the stream: see dsp/delay/read_position.py.
"""

from rtaec.dsp.maths.vectors import clear, copy, variance
from rtaec.jit.kernels import inlined, kernel
from rtaec.jit.state import Matrix, State, Vector, zeros


class History(State):
    samples: Matrix  # (channels, 2 * length): each sample is stored twice, so any span is contiguous
    now: int  # samples written so far
    shift: int  # the signal's own number of a sample, less the stream's
    ahead: int  # samples after `now` that may be read
    laid: int  # the signal's own number up to which they have been written,
    end: int  # and up to which they hold audio
    revised: bool  # its past has changed since the last block,
    retouch: int  # in more than so many of its newest samples

    def __init__(self, channels: int, least: int, block: int) -> None:
        self.samples = zeros(channels, 2 * block * -(-least // block))

    def newest(self, count: int) -> Matrix:
        """A copy of the last `count` samples, for Python."""
        length = self.samples.shape[1] // 2
        start = (self.now + self.shift - count) % length
        return self.samples[:, start : start + count].copy()


@kernel
def write(history: History, channel: int, start: int, values: Vector) -> None:
    """From the stream's sample number `start` on."""
    row, length = history.samples[channel], history.samples.shape[1] // 2
    at = (start + history.shift) % length
    copy(values, row[at:])
    copy(values[: length - at], row[at + length :])
    copy(values[length - at :], row)


@kernel
def push(history: History, block: Matrix) -> None:
    for channel in range(len(block)):
        write(history, channel, history.now, block[channel])
    history.now += block.shape[1]


@inlined
def span(history: History, channel: int, stop: int, count: int) -> Vector:
    """A view of the `count` samples before sample number `stop`. Times before the start are silent."""
    start = (stop + history.shift - count) % (history.samples.shape[1] // 2)
    return history.samples[channel, start : start + count]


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
        erased = span(history, channel, stop, max(0, min(count, history.samples.shape[1] // 2)))
        clear(erased)
        write(history, channel, stop - len(erased), erased)


@kernel
def acknowledge_revision(history: History) -> bool:
    """Whether the past has changed since the last call. The last of its readers in a block calls this."""
    revised, history.revised = history.revised, False
    return revised
