"""Delaying the microphone for a far end that comes late: by a set time, and by more when it has become late."""

import numpy as np

from rtaec.dsp.maths.history import History, push, span
from rtaec.dsp.maths.vectors import clear, copy
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Indices, Matrix, State

MOST_ADDED_S = 0.55  # by any kind of far end; a conversation suffers badly from more latency than this
MOST_GROWTHS = 56  # each adds at least 10 ms, so the time above runs out first


class MicDelay(State):
    samples: int
    configured: int  # what that was at first
    longest: int  # and what it may grow to
    line: History
    gaps: Indices  # each growth leaves a silent gap in the output: its first sample number and its length, in turn
    gap_count: int
    later_stages: int  # their latency

    def __init__(self, microphones: int, block: int, rate: int, samples: int, later_stages: int) -> None:
        self.samples, self.later_stages = samples, later_stages
        self.line = History(microphones, samples + round(MOST_ADDED_S * rate) + block, block)
        self.gaps = np.zeros(2 * MOST_GROWTHS, np.int64)
        self.configured = self.longest = samples


@kernel
def allow(delay: MicDelay, samples: int) -> None:
    """Let it grow by so much in all, which is no more than MOST_ADDED_S."""
    delay.longest = delay.configured + samples


@kernel
def lengthen(delay: MicDelay, samples: int) -> bool:
    """From the next block on. False if there is no room."""
    if delay.samples + samples > delay.longest or 2 * delay.gap_count == len(delay.gaps):
        return False
    delay.gaps[2 * delay.gap_count], delay.gaps[2 * delay.gap_count + 1] = delay.line.now + delay.later_stages, samples
    delay.samples, delay.gap_count = delay.samples + samples, delay.gap_count + 1
    return True


@kernel
def delay_mic(delay: MicDelay, mic: Matrix) -> None:
    push(delay.line, mic)
    for m in range(len(mic) if delay.samples else 0):
        copy(span(delay.line, m, delay.line.now - delay.samples, mic.shape[1]), mic[m])


@kernel
def mute_repeat(delay: MicDelay, out: Matrix) -> None:
    """After a growth the microphone's last moments come again, and have been heard already."""
    if delay.gap_count:
        first = delay.gaps[2 * delay.gap_count - 2] - (delay.line.now - out.shape[1])
        for m in range(len(out)):
            clear(out[m, max(0, first) : max(0, first + delay.gaps[2 * delay.gap_count - 1])])
