"""What a device callback and the worker share, and the worker itself. None of it takes the GIL.

callback -> `captured` -> worker -> `results` (for Python) and `monitor` (back to a callback that plays the output)
"""

import threading

import numpy as np

from rtaec.dsp.stream import Stream, process
from rtaec.jit.atomics import acquire, release
from rtaec.jit.clock import Clock, now_s
from rtaec.jit.kernels import entry, kernel, prepare
from rtaec.jit.state import Indices, Matrix, State, zeros
from rtaec.live.realtime.native import Wakeup, sleep, wake
from rtaec.live.realtime.ring import Ring, available, get, put, space

CAPTURED_S = 2.0  # the worker may stall for this long without loss
RESULTS_S = 20.0  # and Python for this long
PIECE = 1024  # frames that the callback and the worker move at a time
# The counters each have one writer, so XRUNS holds the dropouts that another thread than the microphone's learns of.
FRAMES, DROPOUTS, XRUNS, PLAYED, STOP = _COUNTERS = range(5)


class Pipeline(State):
    stream: Stream
    captured: Ring  # microphones, then far end: one ring, so that they can only be dropped together
    results: Ring  # the same, then the output
    monitor: list[Ring]  # the output alone, if a callback wants it
    wakeup: Wakeup
    counters: Indices
    clock: Clock  # the worker's
    busy_s: float  # spent on processing so far
    rows: Matrix  # the callback's scratch, as `captured`
    taken: Matrix  # the worker's
    mic: Matrix
    far_end: Matrix
    out: Matrix
    joined: Matrix

    def __init__(self, stream: Stream, rate: int, monitor: bool) -> None:
        engine = stream.engine
        microphones, loudspeakers, outputs = len(engine.mic), len(engine.far_end), len(engine.out)
        inputs = microphones + loudspeakers
        self.stream, self.wakeup, self.counters = stream, Wakeup(), np.zeros(len(_COUNTERS), np.int64)
        self.clock = Clock(own_time=True)
        self.captured = Ring(round(CAPTURED_S * rate), inputs)
        self.results = Ring(round(RESULTS_S * rate), inputs + outputs)
        self.monitor = [Ring(round(CAPTURED_S * rate), outputs)] if monitor else []
        self.rows, self.taken, self.joined = (
            zeros(PIECE, inputs),
            zeros(PIECE, inputs),
            zeros(PIECE, inputs + outputs),
        )
        self.mic, self.far_end, self.out = (
            zeros(PIECE, microphones),
            zeros(PIECE, loudspeakers),
            zeros(PIECE, outputs),
        )


@kernel
def copy_columns(source: Matrix, first: int, target: Matrix, at: int, columns: int) -> None:
    for i in range(len(source)):
        for column in range(columns):
            target[i, at + column] = source[i, first + column]


@kernel
def hand_over(pipeline: Pipeline, count: int) -> None:
    """For a callback: pass on the first `count` of `rows`."""
    put(pipeline.captured, pipeline.rows[:count])
    release(pipeline.counters, FRAMES, pipeline.counters[FRAMES] + count)
    wake(pipeline.wakeup)


@entry
def work(pipeline: Pipeline) -> None:
    """Process captured frames until told to stop, and then the rest of them."""
    microphones, loudspeakers = pipeline.mic.shape[1], pipeline.far_end.shape[1]
    while True:
        stopping = acquire(pipeline.counters, STOP)
        while available(pipeline.captured):
            began_s, count = now_s(pipeline.clock), get(pipeline.captured, pipeline.taken)
            taken, out, joined = pipeline.taken[:count], pipeline.out[:count], pipeline.joined[:count]
            copy_columns(taken, 0, pipeline.mic, 0, microphones)
            copy_columns(taken, microphones, pipeline.far_end, 0, loudspeakers)
            process(pipeline.stream, pipeline.mic[:count], pipeline.far_end[:count], out)
            if len(pipeline.monitor):
                put(pipeline.monitor[0], out)
            copy_columns(taken, 0, joined, 0, microphones + loudspeakers)
            copy_columns(out, 0, joined, microphones + loudspeakers, out.shape[1])
            put(pipeline.results, joined)
            pipeline.busy_s += now_s(pipeline.clock) - began_s
        if stopping:
            return
        sleep(pipeline.wakeup)


class Worker:
    """The thread that runs `work`."""

    def __init__(self, pipeline: Pipeline) -> None:
        prepare(work)
        # Load the kernels that Python calls while the stream runs.
        put(pipeline.results, pipeline.results.take_all()[: space(pipeline.results)])
        release(pipeline.counters, STOP, 0)
        wake(pipeline.wakeup)
        self._pipeline = pipeline
        self._thread = threading.Thread(target=work, args=(pipeline,), name="rtaec worker", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        release(self._pipeline.counters, STOP, 1)
        wake(self._pipeline.wakeup)
        self._thread.join()
