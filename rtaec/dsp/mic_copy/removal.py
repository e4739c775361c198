"""Subtracting the microphone's copy from the far end."""

from rtaec.dsp.delay.line import SINC_REACH, DelayLine, read_aligned
from rtaec.dsp.maths.history import History, push, span
from rtaec.dsp.maths.vectors import TINY, add_scaled, copy
from rtaec.dsp.mic_copy.detector import Detector, detect
from rtaec.dsp.mic_copy.feedback import Feedback, forget, watch_feedback
from rtaec.dsp.mic_copy.frames import needed_past
from rtaec.dsp.mic_delay import MicDelay, lengthen
from rtaec.jit.kernels import entry, f32, kernel
from rtaec.jit.state import Array3, Matrix, State, Vector, zeros

WHOLE = 0.01  # samples; a lag this near to a whole number needs no interpolation, and so no samples from ahead
TRACE = 1e-3  # of the copy's power: less is the error of the subtraction, which a filter could still scale up


class CopyRemover(State):
    far: History
    mics: DelayLine
    detector: Detector
    feedback: Feedback
    delay: int  # samples by which the far end is held back, so that the microphone has what an early copy holds
    delayed: Vector  # a block of one microphone
    rest: Matrix  # (loudspeakers, block): the far end without the copy
    passing: bool  # that is more than a trace
    copied: int  # samples from which a copy was subtracted,
    remaining: int  # and those of them that held more

    def __init__(self, loudspeakers: int, microphones: int, block: int, rate: int, delay: int = 0) -> None:
        past = needed_past(rate) + delay + block
        self.far, self.mics = History(loudspeakers, past, block), DelayLine(microphones, block, 1, past)
        self.detector, self.delay = Detector(self.far, self.mics.history, rate), delay
        self.feedback, self.delayed, self.rest = Feedback(rate), zeros(block), zeros(loudspeakers, block)


@kernel
def _needed_delay(lag: float) -> int:
    return SINC_REACH * (abs(lag - round(lag)) > WHOLE) - round(lag)


@kernel
def _take(remover: CopyRemover, mic: Matrix, far_end: Matrix) -> None:
    push(remover.far, far_end)
    push(remover.mics.history, mic)
    detect(remover.detector)


@kernel
def _bass_power(block: Matrix) -> float:
    """Without the top of the band, which no interpolation gets right."""
    total = f32(0)
    for channel in range(len(block)):
        before, at, after = block[channel], block[channel, 1:], block[channel, 2:]
        for i in range(len(after)):
            total += (before[i] + at[i] + at[i] + after[i]) ** 2
    return float(total)


@kernel
def _silence_trace(remover: CopyRemover, mixed: Matrix) -> None:
    """Fade `rest` out within a block if it is only a trace of `mixed`, and in again if it is more."""
    rest, was_passing = remover.rest, remover.passing
    remover.passing = _bass_power(rest) > TRACE * _bass_power(mixed) + TINY
    first, slope = f32(was_passing), f32((int(remover.passing) - int(was_passing)) / rest.shape[1])
    for channel in range(len(rest)):
        samples = rest[channel]
        for i in range(len(samples)):
            samples[i] *= first + slope * f32(i + 1)


@kernel
def _subtract(remover: CopyRemover, far_end: Matrix) -> None:
    fit, rest, block, now = remover.detector.fit, remover.rest, far_end.shape[1], remover.far.now
    for channel in range(len(far_end) if remover.delay else 0):
        copy(span(remover.far, channel, now - remover.delay, block), far_end[channel])
    if not remover.detector.found or remover.delay + round(fit.lag) < 0:  # the latency may have no room left
        if remover.feedback.filled:
            forget(remover.feedback)
        return
    remover.mics.delay = remover.delay + fit.lag
    copy(far_end, rest)
    for m in range(fit.gains.shape[1]):
        read_aligned(remover.mics, m, now, remover.delayed)
        for channel in range(len(rest)):
            add_scaled(rest[channel], remover.delayed, -fit.gains[channel, m])
    _silence_trace(remover, far_end)
    watch_feedback(remover.feedback, far_end, rest)
    if not remover.feedback.played:
        copy(rest, far_end)
        remover.copied, remover.remaining = remover.copied + block, remover.remaining + block * remover.passing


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
