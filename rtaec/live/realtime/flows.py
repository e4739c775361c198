"""What the callbacks do when the microphone, the tap, the loudspeaker and the cable each have a stream of their own."""

from typing import Protocol

import numpy as np

from rtaec.dsp.far_end.playout import Playout, play_out
from rtaec.jit.atomics import release
from rtaec.jit.clock import Clock, now_s
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Indices, Matrix, State, zeros
from rtaec.live.realtime.crossing import keep_time, read_or_pass, record_captured
from rtaec.live.realtime.join import Join, append, stamp
from rtaec.live.realtime.pipeline import DROPOUTS, FRAMES, PIECE, XRUNS, Pipeline, copy_columns, hand_over
from rtaec.live.realtime.ring import Ring, available, get, put

MIC, TAP, SPEAKER, CABLE = range(4)  # the roles of a stream
LONGEST_CALLBACK_S = 1.0


class Junction(State):
    """Where the streams meet. The microphone's is the clock."""

    pipeline: Pipeline
    picked: Indices  # the microphones among its channels
    tap: Join
    waiting: Ring  # microphone frames, for their far end
    longest_wait: int  # frames
    playout: Playout
    cable: list[Join]

    def __init__(self, pipeline: Pipeline, picked: list[int], tap: Join, playout: Playout, cable: Join | None) -> None:
        self.pipeline, self.picked, self.tap = pipeline, np.array(picked, np.int64), tap
        self.playout, self.cable = playout, [] if cable is None else [cable]
        self.longest_wait = (tap.buffer - tap.behind) * tap.mic_rate // tap.rate
        self.waiting = Ring(self.longest_wait + round(LONGEST_CALLBACK_S * tap.mic_rate), len(picked))


class Flow(State):
    """One stream's side of the junction."""

    junction: Junction
    role: int
    channels: int  # of the stream
    patience_s: float  # a longer time between two callbacks means that audio was lost
    called_s: float  # 0 before a device's first callback
    on_time: bool  # the voice was, for the cable's last callback
    calls: Indices  # one counter
    clock: Clock
    own: Matrix  # scratch, with the channels that rtaec has for this role
    far_end: Matrix

    def __init__(self, junction: Junction, role: int, channels: int, patience_s: float) -> None:
        self.junction, self.role, self.channels, self.patience_s = junction, role, channels, patience_s
        self.calls, self.clock = np.zeros(1, np.int64), Clock()
        pipeline, tapped = junction.pipeline, len(junction.tap.tape)
        own = (len(junction.picked), tapped, junction.playout.inbox.channels, pipeline.out.shape[1])[role]
        self.own, self.far_end = zeros(PIECE, own), zeros(PIECE, tapped)


class Stream(Protocol):
    """One direction of one device, whichever library opens it."""

    rate: int
    channels: int
    patience_s: float  # by which a callback may be late without loss

    @property
    def name(self) -> str: ...

    def start(self, flow: Flow) -> None: ...

    def fault(self) -> str | None: ...

    def close(self) -> bool:
        """False if it had to be left open."""


@kernel
def _spread(source: Matrix, target: Matrix) -> None:
    """Mono goes to both sides."""
    for column in range(target.shape[1]):
        copy_columns(source, min(column, source.shape[1] - 1), target, column, 1)


@kernel
def _hear(flow: Flow, heard: Matrix, dropout: bool, time_s: float) -> None:
    """Hand over the microphone frames whose far end has come, and those that have waited long enough."""
    junction, microphones = flow.junction, len(flow.junction.picked)
    pipeline, waiting = junction.pipeline, junction.waiting
    for start in range(0, len(heard), PIECE):
        piece = heard[start : start + PIECE]
        for column in range(microphones):
            copy_columns(piece, junction.picked[column], flow.own, column, 1)
        put(waiting, flow.own[: len(piece)])
    if len(junction.cable):  # by the microphone's pace, since the wait for the far end varies
        stamp(junction.cable[0], pipeline.counters[FRAMES] + available(waiting), dropout, time_s)
    keep_time(junction.tap, len(heard), available(waiting), dropout, time_s)
    size = PIECE
    while size == PIECE:
        count = available(waiting)
        present, silent = read_or_pass(junction.tap, count - junction.longest_wait, flow.far_end[:count])
        size = get(waiting, flow.own[: present + silent])
        copy_columns(flow.own[:size], 0, pipeline.rows, 0, microphones)
        copy_columns(flow.far_end[:size], 0, pipeline.rows, microphones, flow.far_end.shape[1])
        hand_over(pipeline, size)


@kernel
def _tap(flow: Flow, captured: Matrix, dropout: bool, time_s: float) -> None:
    tap = flow.junction.tap
    for start in range(0, len(captured), PIECE):
        piece = captured[start : start + PIECE]
        _spread(piece, flow.own)
        later_s = (len(captured) - start - len(piece)) / tap.rate
        record_captured(tap, flow.own[: len(piece)], dropout, time_s - later_s)


@kernel
def _play(flow: Flow, output: Matrix) -> None:
    for start in range(0, len(output), PIECE):
        played = flow.own[: len(output) - start]
        play_out(flow.junction.playout, played)
        _spread(played, output[start:])


@kernel
def _send(flow: Flow, output: Matrix, dropout: bool, time_s: float) -> None:
    pipeline, cable, late = flow.junction.pipeline, flow.junction.cable[0], False
    while available(pipeline.monitor[0]):
        append(cable, flow.own[: get(pipeline.monitor[0], flow.own)])
    keep_time(cable, len(output), len(output), dropout, time_s)
    for start in range(0, len(output), PIECE):
        clean = flow.own[: len(output) - start]
        late |= read_or_pass(cable, len(clean), clean)[1] > 0
        _spread(clean, output[start:])
    if late and flow.on_time and not cable.follower.dropout:
        release(pipeline.counters, XRUNS, pipeline.counters[XRUNS] + 1)
    flow.on_time = not late


@kernel
def serve_at(flow: Flow, frames: Matrix, reported: bool, time_s: float) -> None:
    dropout, counters = reported or time_s - flow.called_s > flow.patience_s, flow.junction.pipeline.counters
    if flow.role == MIC:
        release(counters, DROPOUTS, counters[DROPOUTS] + (dropout and flow.called_s > 0))
        _hear(flow, frames, dropout, time_s)
    elif flow.role == TAP:
        _tap(flow, frames, dropout, time_s)
    elif flow.role == SPEAKER:
        _play(flow, frames)
    elif len(flow.junction.cable):
        _send(flow, frames, dropout, time_s)
    flow.called_s = time_s
    release(flow.calls, 0, flow.calls[0] + 1)


@entry
def serve(flow: Flow, frames: Matrix, reported: bool) -> None:
    """Take a callback's input, or fill its output. `reported` is a dropout that the library knows of."""
    serve_at(flow, frames, reported, now_s(flow.clock))
