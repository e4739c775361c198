"""The recent past of a multichannel signal, addressed by absolute sample number."""

from rtaec.dsp.maths.vectors import copy, variance
from rtaec.jit.kernels import inlined, kernel
from rtaec.jit.state import Matrix, State, Vector, zeros


class History(State):
    samples: Matrix  # (channels, 2 * length): each sample is stored twice, so any span is contiguous
    now: int  # samples written so far

    def __init__(self, channels: int, least: int, block: int) -> None:
        self.samples = zeros(channels, 2 * block * -(-least // block))


@kernel
def push(history: History, block: Matrix) -> None:
    length = history.samples.shape[1] // 2
    start = history.now % length
    for channel in range(len(block)):
        copy(block[channel], history.samples[channel, start:])
        copy(block[channel], history.samples[channel, start + length :])
    history.now += block.shape[1]


@inlined
def span(history: History, channel: int, stop: int, count: int) -> Vector:
    """A view of the `count` samples before sample number `stop`. Times before the start are silent."""
    start = (stop - count) % (history.samples.shape[1] // 2)
    return history.samples[channel, start : start + count]


@kernel
def total_power(history: History, stop: int, count: int) -> float:
    total = 0.0
    for channel in range(len(history.samples)):
        total += variance(span(history, channel, stop, count))
    return total


@kernel
def silence(history: History, count: int) -> None:
    """Erase the newest samples."""
    length = history.samples.shape[1] // 2
    for channel in range(len(history.samples)):
        for number in range(history.now - min(count, length), history.now):
            history.samples[channel, number % length] = history.samples[channel, number % length + length] = 0
