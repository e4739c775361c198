"""Time per stage, for `rtaec bench --stages`. Until it is started, a lap is one comparison."""

import numpy as np

from rtaec.jit.clock import Clock, now_s
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Doubles, State

STAGES = (
    "outside",
    "meters",
    "delay and replay",
    "far-end spectra",
    "Kalman filters",
    "bank",
    "drift and guards",
    "beamformer",
    "suppressor",
)
OUTSIDE, METERS, DELAY, FAR_END, KALMAN, BANK, GUARDS, BEAM, SUPPRESSOR = range(len(STAGES))


class Stopwatch(State):
    running: bool
    clock: Clock
    last_s: float
    total_s: Doubles  # per stage

    def __init__(self) -> None:
        self.clock, self.total_s = Clock(), np.zeros(len(STAGES))


@kernel
def lap(stopwatch: Stopwatch, stage: int) -> None:
    """Book the time since the last lap to `stage`."""
    if stopwatch.running:
        now = now_s(stopwatch.clock)
        stopwatch.total_s[stage] += now - stopwatch.last_s
        stopwatch.last_s = now
