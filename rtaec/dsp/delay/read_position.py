"""The read position in a queued far end, whose history holds seconds to either side, so that the position can move.

Sample numbers here are the far end's own. The position is the stream's sample number plus the history's `shift`.
"""

import math

from rtaec.dsp.maths.history import History, silence, span, write
from rtaec.dsp.maths.vectors import clear, copy
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix

REACH_S = 3.0  # to either side of the position, in which an echo is sought; a longer slip needs a hint
STRIDE_S = 0.25  # that is laid beyond the reach, so that few blocks have to lay anything
ROOM_S = 2 * (REACH_S + STRIDE_S)  # by which a moving position needs a longer history
# The resampler redoes this much of a piece when the next comes, from 8 kHz up. That is no reason to redo the past.
RETOUCH_S = 0.006


@kernel
def lay_silence(history: History, stop: int) -> None:
    """From the end of what was laid before."""
    silence(history, stop - history.shift, stop - history.laid)
    history.laid = max(history.laid, stop)


@entry
def lay(history: History, start: int, frames: Matrix) -> None:
    """Write (frames, channels), and silence between them and what was laid before."""
    samples, length = history.samples, history.length
    lay_silence(history, start)
    history.laid = max(history.laid, start + len(frames))
    history.revised |= start < history.now + history.shift - history.retouch
    for channel in range(len(samples)):
        at = (start - history.origin) % length
        for i in range(len(frames)):
            samples[channel, at] = samples[channel, at + length] = frames[i, channel]
            at = at + 1 if at + 1 < length else 0


@kernel
def read_block(history: History, stop: int, block: Matrix) -> None:
    """(channels, samples) before the stream's sample number `stop`."""
    for channel in range(len(block)):
        copy(span(history, channel, stop, block.shape[1]), block[channel])


@kernel
def kept(history: History) -> int:
    """Samples before the position that are still there."""
    return history.length - max(0, history.laid - history.now - history.shift)


@kernel
def step_towards(history: History, delay: float, wanted: float, longest: float) -> int:
    """The move that takes an echo from `delay` to `wanted`. It passes the end of what is queued only if it must."""
    queued = max(0, history.end - history.now - history.shift)
    return max(math.ceil(-delay), min(round(min(wanted, longest) - delay), queued))


@kernel
def move(history: History, samples: int) -> None:
    """Forwards, or backwards if negative. Beyond what is kept there is silence."""
    history.shift, history.revised = history.shift + samples, True
    if kept(history) <= 0:
        clear(history.samples)
        history.laid = history.now + history.shift


@kernel
def splice(history: History, at: int, samples: int, scratch: Matrix) -> None:
    """Put so much silence in at the stream's sample number `at`, or leave it out if it is negative.

    As much of the past as `scratch` holds stays in its place.
    """
    read_block(history, at, scratch)
    move(history, -samples)
    for channel in range(len(scratch)):
        write(history, channel, at - scratch.shape[1], scratch[channel])
    silence(history, at + samples, samples)
