"""A signal's recent peak power, which a click hardly raises."""

import math

from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

RISE_DB_PER_S = 200.0  # speech gets from a room's noise to its own level within a syllable at this pace


class Peak(State):
    power: float  # the result
    keep: float
    rise: float

    def __init__(self, step_s: float, memory_s: float) -> None:
        self.keep, self.rise = math.exp(-step_s / memory_s), 10 ** (RISE_DB_PER_S * step_s / 10)


@kernel
def follow_peak(peak: Peak, power: float) -> float:
    """Returns `power`, but no more than the peak. The first sound after a long digital silence sets that at once."""
    limited = min(power, peak.rise * peak.power) if peak.power > math.sqrt(TINY) else power
    peak.power = max(limited, peak.keep * peak.power) + TINY
    return limited
