"""PortAudio's callbacks: one for a duplex stream, and a pair for a microphone and a loudspeaker on separate streams."""

import numpy as np

from rtaec.dsp.far_end.playout import Playout, play_out
from rtaec.dsp.maths.vectors import clear
from rtaec.jit.atomics import release
from rtaec.jit.clock import Clock, now_s
from rtaec.jit.foreign import CInt, CUlong, Pointer, frames_at
from rtaec.jit.kernels import callback, kernel
from rtaec.jit.state import Indices, Matrix, State, zeros
from rtaec.live.realtime.join import PATIENCE_S, Join, is_ready, keep_pace, read_played, record_played
from rtaec.live.realtime.pipeline import DROPOUTS, PIECE, PLAYED, XRUNS, Pipeline, copy_columns, hand_over
from rtaec.live.realtime.ring import WRITTEN, Ring, available, discard_before, get, put

CONTINUE = 0  # paContinue
WAITING_S = 1 + PATIENCE_S  # of microphone audio: what waits for the loudspeaker, and the longest callback


class Streams(State):
    pipeline: Pipeline
    join: list[Join]  # if the far end comes from another stream than the microphone
    # The loudspeaker's side
    outputs: int  # channels of the stream
    playout: Playout
    played: Matrix  # scratch
    speaker_clock: Clock
    # The microphone's side
    inputs: int
    picked: Indices  # input channels: the microphones, then any loopback
    waiting: Ring  # for their far end
    mic: Matrix  # scratch
    far_end: Matrix
    mic_clock: Clock

    def __init__(
        self, pipeline: Pipeline, inputs: int, picked: list[int], outputs: int, playout: Playout, join: Join | None
    ) -> None:
        self.pipeline, self.join = pipeline, [] if join is None else [join]
        self.inputs, self.picked, self.outputs, self.playout = inputs, np.array(picked, np.int64), outputs, playout
        self.played, self.far_end = (zeros(PIECE, playout.inbox.channels) for _ in range(2))
        self.waiting = Ring(1 if join is None else round(WAITING_S * join.mic_rate), len(picked))
        self.mic, self.speaker_clock, self.mic_clock = zeros(PIECE, len(picked)), Clock(), Clock()


@kernel
def _count(streams: Streams, counter: int, more: int) -> None:
    release(streams.pipeline.counters, counter, streams.pipeline.counters[counter] + more)


@kernel
def _pick(streams: Streams, heard: Matrix, target: Matrix) -> None:
    for column in range(len(streams.picked)):
        copy_columns(heard, streams.picked[column], target, column, 1)


@kernel
def _fill(streams: Streams, output: Matrix, muted: bool) -> None:
    """Move the next frames of the queue, or silence, to `played` and to `output`."""
    played, loudspeakers = streams.played[: len(output)], streams.played.shape[1]
    clear(played)
    play_out(streams.playout, played[: 0 if muted else len(played)])
    for column in range(streams.outputs):  # a mono far end goes to both sides
        copy_columns(played, min(column, loudspeakers - 1), output, column, 1)


@callback
def exchange(
    heard_at: Pointer, played_at: Pointer, frames: CUlong, _time: Pointer, flags: CUlong, streams: Streams
) -> CInt:
    count, rows, picked = int(np.int64(frames)), streams.pipeline.rows, len(streams.picked)
    heard, output = frames_at(heard_at, count, streams.inputs), frames_at(played_at, count, streams.outputs)
    _count(streams, DROPOUTS, int(flags != 0))
    for start in range(0, count, PIECE):
        size = min(PIECE, count - start)
        _pick(streams, heard[start : start + size], rows)
        _fill(streams, output[start : start + size], False)
        copy_columns(streams.played[:size], 0, rows, picked, rows.shape[1] - picked)
        hand_over(streams.pipeline, size)
    return CONTINUE


@callback
def play(_heard: Pointer, played_at: Pointer, frames: CUlong, _time: Pointer, flags: CUlong, streams: Streams) -> CInt:
    count, time_s = int(np.int64(frames)), now_s(streams.speaker_clock)
    output, muted = (
        frames_at(played_at, count, streams.outputs),
        len(streams.join) > 0 and not is_ready(streams.join[0]),
    )
    _count(streams, XRUNS, int(flags != 0))
    for start in range(0, count, PIECE):
        size = min(PIECE, count - start)
        _fill(streams, output[start : start + size], muted)
        if len(streams.join):
            record_played(streams.join[0], streams.played[:size], flags != 0, time_s)
    _count(streams, PLAYED, count)
    return CONTINUE


@kernel
def _pair(streams: Streams, join: Join, heard: Matrix, dropout: bool) -> None:
    """Hand over all the microphone frames whose far end has been played."""
    pipeline, waiting, microphones = streams.pipeline, streams.waiting, len(streams.picked)
    for start in range(0, len(heard), PIECE):
        piece = heard[start : start + PIECE]
        _pick(streams, piece, streams.mic)
        put(waiting, streams.mic[: len(piece)])
    if not keep_pace(join, len(heard), available(waiting), dropout, now_s(streams.mic_clock)):
        discard_before(waiting, waiting.counters[WRITTEN])
    size = PIECE
    while size == PIECE:
        size = read_played(join, available(waiting), streams.far_end)
        get(waiting, streams.mic[:size])
        copy_columns(streams.mic[:size], 0, pipeline.rows, 0, microphones)
        copy_columns(streams.far_end[:size], 0, pipeline.rows, microphones, streams.far_end.shape[1])
        hand_over(pipeline, size)


@callback
def listen(
    heard_at: Pointer, _played: Pointer, frames: CUlong, _time: Pointer, flags: CUlong, streams: Streams
) -> CInt:
    heard = frames_at(heard_at, int(np.int64(frames)), streams.inputs)
    _count(streams, DROPOUTS, int(flags != 0))
    if len(streams.join):
        _pair(streams, streams.join[0], heard, flags != 0)
        return CONTINUE
    for start in range(0, len(heard), PIECE):
        piece = heard[start : start + PIECE]
        _pick(streams, piece, streams.pipeline.rows)
        hand_over(streams.pipeline, len(piece))
    return CONTINUE
