"""One stream, and all that can be done with it. Files, `EchoCanceller`, live audio and the exports call these kernels.

`process`, `process_pcm`, `flush`, `slip` and `reset` belong to the stream's thread. `hand_over`, `give_room`,
`spent_room` and `clear_far_end` may run on another, one at a time, and not during `reset`. The rest suit any thread.
"""

import math
from typing import Any

from rtaec.dsp.delay.states import expect_kind
from rtaec.dsp.delay.tracker import expect_jump
from rtaec.dsp.far_end.captured import CapturedFarEnd, pace, take_captured
from rtaec.dsp.far_end.inbox import receive
from rtaec.dsp.far_end.kinds import CAPTURED, PAIRED, QUEUED
from rtaec.dsp.far_end.queued import QueuedFarEnd, lay_ahead, move_position, stand_by, take_over, tell_position
from rtaec.dsp.far_end.room import leave_ring, take_spent
from rtaec.dsp.far_end.sender import NO_INBOX, Sender, cut, feed, give_ring, queue
from rtaec.dsp.maths.pcm import narrow, widen
from rtaec.dsp.maths.vectors import clear, deinterleave, interleave
from rtaec.dsp.settings import ACCEPTED, AGC_DBFS, NOT_FOR_PAPER, OUT_OF_RANGE, Settings, apply_settings, want
from rtaec.dsp.step import Engine, step
from rtaec.jit.checkpoint import Checkpoint, roll_back
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, Shorts, State, Vector, zeros

PIECE = 512  # frames that are converted at a time


class Stream(State):
    engine: Engine
    sender: Sender
    queued: list[QueuedFarEnd]  # none beside the paper's canceller, which takes only a paired far end
    captured: CapturedFarEnd
    source: int  # the kind of far end that the present call takes, or that the last one took
    settings: Settings
    start: Checkpoint  # of all but the settings
    mic: Matrix  # scratch: (PIECE, channels)
    far_end: Matrix
    out: Matrix

    def __init__(self, engine: Engine, settings: Settings, rate: int) -> None:
        self.engine, self.settings, self.sender = engine, settings, Sender(len(engine.far_end), rate)
        self.queued = [QueuedFarEnd(self.sender.inbox, default.tracker) for default in engine.default]
        self.captured = CapturedFarEnd(self.sender.inbox, rate)
        self.mic, self.far_end, self.out = (zeros(PIECE, len(x)) for x in (engine.mic, engine.far_end, engine.out))
        spared: list[Any] = [settings, self.sender.spent, engine.stopwatch, *engine.bank_arrays()]
        self.start = Checkpoint([engine, self.sender, *self.queued, self.captured], spared)


@kernel
def _choose_far_end(stream: Stream, is_paired: bool, count: int) -> None:
    """For the next `count` frames."""
    engine, inbox = stream.engine, stream.sender.inbox
    stream.source = PAIRED
    if len(stream.queued) == 0:
        return
    queued = stream.queued[0]
    receive(inbox)
    if not is_paired and inbox.seen.kind != CAPTURED:
        stream.source = QUEUED
        take_over(queued, engine.far_end, engine.filled)
        return
    stand_by(queued, engine.far_end, engine.filled)
    if not is_paired:
        stream.source = CAPTURED
        if pace(stream.captured, count):
            expect_kind(queued.tracker, CAPTURED)
            expect_jump(queued.tracker)


@kernel
def _take_far_end(stream: Stream, far_end: Matrix, at: int, count: int) -> None:
    """Into the engine's block. A queued far end is read when the block is complete."""
    block = stream.engine.far_end
    if stream.source == CAPTURED:
        take_captured(stream.captured, block, at, count)
    elif len(far_end):
        deinterleave(far_end, block, at)
    elif stream.source == PAIRED:
        for channel in range(len(block)):
            clear(block[channel, at : at + count])


@kernel
def _run(stream: Stream, mic: Matrix, far_end: Matrix, out: Matrix) -> None:
    """Gather the frames into blocks. A block's first output leaves with its last input."""
    engine, block, done = stream.engine, stream.engine.mic.shape[1], 0
    while done < len(mic):
        at = engine.filled
        stop = min(len(mic), done + block - at)
        deinterleave(mic[done:stop], engine.mic, at)
        _take_far_end(stream, far_end[done:stop], at, stop - done)
        engine.filled = (at + stop - done) % block
        if engine.filled:
            interleave(engine.out, at + 1, out[done:stop])
        else:
            interleave(engine.out, at + 1, out[done : stop - 1])
            if stream.source == QUEUED:
                tell_position(stream.queued[0], block)  # what is queued during the step comes after its block
                lay_ahead(stream.queued[0])
            apply_settings(stream.settings, engine)
            step(engine)
            interleave(engine.out, 0, out[stop - 1 : stop])
        if stream.source == QUEUED:
            tell_position(stream.queued[0], engine.filled)
        done = stop


@entry
def process(stream: Stream, mic: Matrix, far_end: Matrix, out: Matrix) -> None:
    """Arrays are (frames, channels), and `out` may be `mic`. A `far_end` with no frames stands for the inbox."""
    if len(mic):
        _choose_far_end(stream, len(far_end) > 0, len(mic))
        _run(stream, mic, far_end, out)


@entry
def process_pcm(stream: Stream, mic: Shorts, far_end: Shorts, out: Shorts) -> None:
    """As `process`, for interleaved 16-bit samples."""
    microphones, loudspeakers, outputs = stream.mic.shape[1], stream.far_end.shape[1], stream.out.shape[1]
    frames = len(mic) // microphones
    if frames:
        _choose_far_end(stream, len(far_end) > 0, frames)
    for start in range(0, frames, PIECE):
        stop = min(frames, start + PIECE)
        played = far_end[start * loudspeakers : stop * loudspeakers]
        widen(mic[start * microphones : stop * microphones], stream.mic)
        widen(played, stream.far_end)
        _run(stream, stream.mic[: stop - start], stream.far_end[: len(played) // loudspeakers], stream.out)
        narrow(stream.out, out[start * outputs : stop * outputs])


@entry
def latency(stream: Stream) -> int:
    """Frames from input to output."""
    engine = stream.engine
    return int(engine.mic.shape[1] - 1 + engine.mic_delay.samples + engine.mic_delay.later_stages)


@entry
def flush(stream: Stream, out: Matrix, done: int) -> int:
    """Write the last `latency` frames of output, after the `done` that this flush has given. Returns how many fit.

    The microphone is silent meanwhile, and so is the far end, but for a capture's frames that still wait: a microphone
    that is held back has their echo.
    """
    if stream.source == CAPTURED:
        receive(stream.sender.inbox)
    else:
        _choose_far_end(stream, True, 0)
    clear(stream.mic)
    written = 0
    while written < min(len(out), latency(stream) - done):  # the latency may grow meanwhile
        count = min(PIECE, len(out) - written, latency(stream) - done - written)
        _run(stream, stream.mic[:count], stream.far_end[:0], out[written:])
        written += count
    return written


@entry
def slip(stream: Stream, frames: int) -> None:
    """A hint for a queued far end: the microphone has lost so many frames, or gained them if they are negative."""
    engine, queued = stream.engine, stream.queued[0]
    take_over(queued, engine.far_end, engine.filled)
    move_position(queued, engine.filled, frames)


@entry
def reset(stream: Stream) -> None:
    """Forget all but the settings. All the inbox's room is then spent."""
    leave_ring(stream.sender.contents, stream.sender.spent, 0)
    roll_back(stream.start)
    stream.source = PAIRED


@entry
def is_talking(stream: Stream) -> bool:
    return stream.engine.meters.talking.on


@entry
def change_setting(stream: Stream, key: int, value: float) -> int:
    """`key` is an index into `settings.KEYS`. Returns ACCEPTED, or why not."""
    if key == AGC_DBFS and len(stream.engine.paper) and not math.isnan(value):
        return NOT_FOR_PAPER
    return ACCEPTED if want(stream.settings, key, value) else OUT_OF_RANGE


@entry
def hand_over(stream: Stream, kind: int, audio: Matrix, rate: int, table: Vector) -> int:
    """A piece of a QUEUED or CAPTURED far end, with the resampler's `table` for its rate. sender.py has the results."""
    if len(stream.queued) == 0:
        return NO_INBOX
    if kind == CAPTURED:
        return feed(stream.sender, audio, rate, table)
    return queue(stream.sender, audio, rate, table, 0, False)


@entry
def give_room(stream: Stream, memory: Vector) -> None:
    """As many floats as `hand_over` has asked for. They are in use until `spent_room` returns their address."""
    give_ring(stream.sender, memory)


@entry
def spent_room(stream: Stream) -> int:
    return take_spent(stream.sender.inbox, stream.sender.spent)


@entry
def clear_far_end(stream: Stream) -> float:
    """Playback was cut. Returns the seconds of the reply that have sounded."""
    return cut(stream.sender, 0)
