"""Running levels, against which the suppressor measures every power so that no gain matters."""

import math

from rtaec.dsp.maths.peak import RISE_DB_PER_S
from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector

MEMORY_S = 4.0  # a few phrases
RUMBLE_BINS = 3  # below about 100 Hz there is often far more power than anything audible has
SILENT = 1e-13  # power per bin, some 150 dB under full scale; a level is never less


class RunningPower(State):
    """A mean takes many seconds to forget a click, so it is held under a second one that rises only as speech does."""

    power: float  # the result: the recent mean per bin, over the frames that were not digital silence
    lasting: float  # that second mean
    weight: float
    keep: float
    rise: float

    def __init__(self, hop_s: float) -> None:
        self.power, self.keep = SILENT, math.exp(-hop_s / MEMORY_S)
        self.rise = 10 ** (RISE_DB_PER_S * hop_s / 10)


@kernel
def follow(level: RunningPower, powers: Vector) -> None:
    power = mean(powers[RUMBLE_BINS:])
    if power > 2 * TINY:
        level.weight = level.keep * level.weight + 1
        highest = level.rise * level.lasting if level.weight > 1 else math.inf
        level.lasting = min(highest, level.lasting + (power + SILENT - level.lasting) / level.weight)
        level.power = min(level.power + (power + SILENT - level.power) / level.weight, max(level.lasting, power))
