"""Time per stage, for `rtaec bench --stages`. Until it is started, a lap is one comparison."""

import ctypes
import time

import numpy as np

from rtaec.jit.foreign import address_of, call
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Indices, State

STAGES = (
    "outside",
    "meters",
    "delay and replay",
    "far-end spectra",
    "Kalman filters",
    "bank",
    "drift and guards",
    "suppressor",
)
OUTSIDE, METERS, DELAY, FAR_END, KALMAN, BANK, GUARDS, SUPPRESSOR = range(len(STAGES))


class Stopwatch(State):
    clock_gettime: int  # its address
    clock: int
    timespec: Indices
    timespec_at: int
    last_ns: int
    total_ns: Indices  # per stage

    def __init__(self) -> None:
        self.timespec, self.total_ns = np.zeros(2, np.int64), np.zeros(len(STAGES), np.int64)

    def start(self) -> None:
        self.clock, self.timespec_at = time.CLOCK_MONOTONIC, self.timespec.ctypes.data
        self.clock_gettime = address_of(ctypes.CDLL(None).clock_gettime)


@kernel
def lap(stopwatch: Stopwatch, stage: int) -> None:
    """Book the time since the last lap to `stage`."""
    if stopwatch.clock_gettime:
        call(stopwatch.clock_gettime, stopwatch.clock, stopwatch.timespec_at)
        now = stopwatch.timespec[0] * 1_000_000_000 + stopwatch.timespec[1]
        stopwatch.total_ns[stage] += now - stopwatch.last_ns
        stopwatch.last_ns = now
