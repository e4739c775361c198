"""What the supervisor keeps of a stream, for all its microphones."""

from rtaec.dsp.align.delay_control import DelayControl
from rtaec.dsp.align.delay_line import DelayLine
from rtaec.dsp.align.scout import Scout
from rtaec.dsp.maths.history import History
from rtaec.dsp.mic_delay import MicDelay
from rtaec.dsp.supervise.channel import Channel
from rtaec.dsp.supervise.registration import (
    Registration,
)
from rtaec.dsp.supervise.replay import Replay
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State


class Supervisor(State):
    """Times are in samples."""

    far: DelayLine
    mics: History
    mic_delay: MicDelay
    channels: list[Channel]
    control: DelayControl
    registration: Registration
    scout: Scout
    replay: Replay
    slipped: bool  # a hint has moved the position since the last block
    learning: bool  # the far end is known to be in step, so the filters may learn from this block and be judged by it
    cut_until: int  # playback was cut, and up to here the far end holds audio that may never sound
    searchable_at: int  # from here on the delay search hears an awaited reply, and not the one before it
    pending_delay: float  # that the next block is to move to, once the microphone has been delayed; else negative
    rate: int

    def __init__(
        self, far: DelayLine, mics: History, mic_delay: MicDelay, channels: list[Channel], control: DelayControl
    ) -> None:
        self.far, self.mics, self.mic_delay, self.channels, self.control = far, mics, mic_delay, channels, control
        self.rate, self.pending_delay, self.scout = control.rate, -1.0, Scout(control.rate)
        self.registration = Registration(channels[0].backup, int(control.longest), control.rate)
        self.replay = Replay(len(far.window), len(channels), control.block, control.tail, control.rate)


@kernel
def leader(state: Supervisor) -> int:
    """The microphone with the best backup filter, or -1."""
    best, least = -1, 2.0
    for m in range(len(state.channels)):
        backup = state.channels[m].backup
        if backup.saves and backup.saved_left < least:
            best, least = m, backup.saved_left
    return best
