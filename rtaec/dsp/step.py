"""The one block step, and the buffering that feeds it any number of frames.

Files, `EchoCanceller` and the live worker all call `stream`.
"""

from rtaec.dsp.adaptive import Adaptive, adaptive_block
from rtaec.dsp.compiler import inlined, kernel
from rtaec.dsp.history import History, push, span
from rtaec.dsp.meters import Meters, meter, sanitise
from rtaec.dsp.published import Published, published_block
from rtaec.dsp.state import Matrix, State, zeros
from rtaec.dsp.stopwatch import METERS, OUTSIDE, Stopwatch, lap
from rtaec.dsp.vectors import copy


class Engine(State):
    """Exactly one of `adaptive` and `published` holds a canceller."""

    adaptive: list[Adaptive]
    published: list[Published]
    meters: Meters
    stopwatch: Stopwatch
    mic: Matrix  # (microphones, block)
    far_end: Matrix  # (loudspeakers, block)
    linear: Matrix  # (microphones, block): the microphone minus the echo estimate
    out: Matrix
    filled: int  # frames of the next block that have arrived
    mic_delay: int  # samples
    mic_line: History
    latency: int  # frames from input to output

    def __init__(self, microphones: int, loudspeakers: int, block: int, rate: int, mic_delay: int) -> None:
        self.adaptive, self.published, self.meters = [], [], Meters(block, rate)
        self.mic, self.linear, self.out = (zeros(microphones, block) for _ in range(3))
        self.far_end, self.stopwatch = zeros(loudspeakers, block), Stopwatch()
        self.mic_delay, self.mic_line = mic_delay, History(microphones, mic_delay + block, block)
        self.latency = block - 1 + mic_delay


@inlined
def step(engine: Engine) -> None:
    """Turn the blocks `mic` and `far_end` into the block `out`."""
    mic, far_end, stopwatch = engine.mic, engine.far_end, engine.stopwatch
    lap(stopwatch, OUTSIDE)
    sanitise(engine.meters, mic)
    sanitise(engine.meters, far_end)
    if engine.mic_delay:
        push(engine.mic_line, mic)
        for m in range(len(mic)):
            copy(span(engine.mic_line, m, engine.mic_line.now - engine.mic_delay, mic.shape[1]), mic[m])
    lap(stopwatch, METERS)
    if len(engine.adaptive):
        engine.meters.talk = adaptive_block(engine.adaptive[0], mic, far_end, engine.linear, engine.out, stopwatch)
    else:
        published_block(engine.published[0], mic, far_end, engine.linear, stopwatch)
        copy(engine.linear, engine.out)
    meter(engine.meters, mic, far_end, engine.linear, engine.out)
    lap(stopwatch, METERS)


@kernel
def _deinterleave(frames: Matrix, block: Matrix, at: int) -> None:
    for channel in range(len(block)):
        row = block[channel, at:]
        for i in range(len(frames)):
            row[i] = frames[i, channel]


@kernel
def _interleave(block: Matrix, at: int, frames: Matrix) -> None:
    for channel in range(len(block)):
        row = block[channel, at:]
        for i in range(len(frames)):
            frames[i, channel] = row[i]


@kernel
def stream(engine: Engine, mic: Matrix, far_end: Matrix, out: Matrix) -> None:
    """Process (frames, channels) arrays. A block's first output leaves with its last input."""
    block, done = engine.mic.shape[1], 0
    while done < len(mic):
        at = engine.filled
        stop = min(len(mic), done + block - at)
        _deinterleave(mic[done:stop], engine.mic, at)
        _deinterleave(far_end[done:stop], engine.far_end, at)
        engine.filled = (at + stop - done) % block
        complete = engine.filled == 0
        _interleave(engine.out, at + 1, out[done : stop - complete])
        if complete:
            step(engine)
            _interleave(engine.out, 0, out[stop - 1 : stop])
        done = stop
