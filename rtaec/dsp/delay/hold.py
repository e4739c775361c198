"""Holding the microphone back against a far end that is late, and releasing it again.

While the microphone is held, the filter can cancel what the far end has only afterwards, such as the user's returned
voice. So a hold must be proven (lateness.py), and lasts only as long as an echo needs it. The latency never shrinks,
since that would drop audio: a release postpones the far end instead, and a later hold takes that back first.
"""

from rtaec.dsp.maths.history import History, postpone
from rtaec.dsp.mic_delay import MicDelay, lengthen
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State


class Hold(State):
    mic_delay: MicDelay
    far: History
    added: int  # samples of latency, in all
    certain: bool  # no returned voice has been seen to give such evidence as this hold had
    gain: float  # the power of its echo over the far end's
    undone: bool  # a hold has been taken back, and no later one has shown it to be right

    def __init__(self, mic_delay: MicDelay, far: History) -> None:
        self.mic_delay, self.far = mic_delay, far


@kernel
def held_samples(hold: Hold) -> int:
    return hold.added - hold.far.postponed


@kernel
def earliest_safe_delay(hold: Hold, present: float) -> int:
    """A sound at a smaller delay is one that the microphone has first, and is earlier than the echo that was proven."""
    return min(held_samples(hold), int(present))


@kernel
def hold_back(hold: Hold, samples: int) -> bool:
    """By so much more, from the next block on. False if the latency may not grow so far."""
    taken_back = min(samples, hold.far.postponed)
    more = samples - taken_back
    if more > 0 and not lengthen(hold.mic_delay, more):
        return False
    hold.added += more
    postpone(hold.far, -taken_back)
    return True


@kernel
def release(hold: Hold, samples: int) -> int:
    """By up to so much. Returns by how much the echo's delay has shrunk."""
    released = min(samples, held_samples(hold))
    postpone(hold.far, released)
    return released
