"""Subtracting the microphone's copy from the far end."""

from rtaec.dsp.delay.line import SINC_REACH, DelayLine, read_aligned
from rtaec.dsp.maths.history import History, push, span
from rtaec.dsp.maths.vectors import TINY, add_scaled, copy, dot
from rtaec.dsp.mic_copy.detector import Detector, detect
from rtaec.dsp.mic_copy.frames import needed_past
from rtaec.dsp.mic_delay import MicDelay, lengthen
from rtaec.dsp.readings import MicCopy
from rtaec.jit.kernels import entry, f32, kernel
from rtaec.jit.state import Array3, Matrix, State, zeros

WHOLE = 0.01  # samples; a lag this near to a whole number needs no interpolation, and so no samples from ahead
TRACE = 1e-3  # of the copy's power: less is the error of the subtraction, which a filter could still scale up


class CopyRemover(State):
    far: History
    mics: DelayLine
    detector: Detector
    delay: int  # samples by which the far end is held back, so that the microphone has what an early copy holds
    delayed: Matrix  # (microphones, block)
    passing: float  # 1 if the last block held more than a trace, else 0
    copied: int  # samples from which a copy was subtracted,
    remaining: int  # and those of them that held more

    def __init__(self, loudspeakers: int, microphones: int, block: int, rate: int, delay: int = 0) -> None:
        past = needed_past(rate) + delay + block
        self.far, self.mics = History(loudspeakers, past, block), DelayLine(microphones, block, 1, past)
        self.detector, self.delay = Detector(self.far, self.mics.history, rate), delay
        self.delayed, self.passing = zeros(microphones, block), 1.0

    def reading(self) -> MicCopy:
        return MicCopy(self.copied, self.remaining)


@kernel
def _needed_delay(lag: float) -> int:
    return SINC_REACH * (abs(lag - round(lag)) > WHOLE) - round(lag)


@kernel
def _take(remover: CopyRemover, mic: Matrix, far_end: Matrix) -> None:
    push(remover.far, far_end)
    push(remover.mics.history, mic)
    detect(remover.detector)


@kernel
def _subtract(remover: CopyRemover, far_end: Matrix) -> None:
    fit, block, now = remover.detector.fit, far_end.shape[1], remover.far.now
    for channel in range(len(far_end) if remover.delay else 0):
        copy(span(remover.far, channel, now - remover.delay, block), far_end[channel])
    if not remover.detector.found:
        return
    remover.mics.delay = remover.delay + fit.lag
    mixed = dot(far_end, far_end)
    for m in range(len(remover.delayed)):
        read_aligned(remover.mics, m, now, remover.delayed[m])
        for channel in range(len(far_end)):
            add_scaled(far_end[channel], remover.delayed[m], -fit.gains[channel, m])
    before, passing = remover.passing, 1.0 if dot(far_end, far_end) > TRACE * mixed + TINY else 0.0
    for channel in range(len(far_end)):
        samples = far_end[channel]
        for i in range(block):
            samples[i] *= f32(before) + f32((passing - before) / block) * f32(i + 1)
    remover.passing = passing
    remover.copied += block
    remover.remaining += block * int(passing)


@kernel
def remove_copy(remover: CopyRemover, mic: Matrix, far_end: Matrix, mic_delay: MicDelay) -> None:
    """Clean `far_end` in place. If it must be held back then so is the microphone, and the echo keeps its delay."""
    _take(remover, mic, far_end)
    if remover.detector.found:
        more = _needed_delay(remover.detector.fit.lag) - remover.delay
        if more > 0 and lengthen(mic_delay, more):
            remover.delay += more
    _subtract(remover, far_end)


@entry
def remove_from_blocks(remover: CopyRemover, mic: Array3, far_end: Array3) -> None:
    """For (blocks, channels, block), with a `delay` that suits any lag. `far_end` is cleaned in place."""
    for block in range(len(mic)):
        _take(remover, mic[block], far_end[block])
        _subtract(remover, far_end[block])
