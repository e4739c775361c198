"""The system's steady clock, for kernels."""

import ctypes
import sys
import time

import numpy as np

from rtaec.jit.foreign import address_of, call
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Indices, State


class Clock(State):
    """For one thread at a time. With `own_time` it stands still while that thread does not run, except on Windows."""

    function: int  # the address of clock_gettime, or on Windows of QueryPerformanceCounter
    first: int  # its arguments
    second: int
    reading: Indices  # ticks, and nanoseconds beyond them
    tick_s: float

    def __init__(self, own_time: bool = False, platform: str = sys.platform) -> None:
        self.reading = np.zeros(2, np.int64)
        if platform == "win32":
            kernel32, per_second = ctypes.CDLL("kernel32"), ctypes.c_int64()
            kernel32.QueryPerformanceFrequency(ctypes.byref(per_second))
            self.function, self.first = address_of(kernel32.QueryPerformanceCounter), self.reading.ctypes.data
            self.tick_s = 1 / per_second.value
        else:
            self.function, self.tick_s = address_of(ctypes.CDLL(None).clock_gettime), 1.0
            self.first = time.CLOCK_THREAD_CPUTIME_ID if own_time else time.CLOCK_MONOTONIC
            self.second = self.reading.ctypes.data


@kernel
def now_s(clock: Clock) -> float:
    call(clock.function, clock.first, clock.second)
    return clock.reading[0] * clock.tick_s + clock.reading[1] * 1e-9
