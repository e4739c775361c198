"""Running levels, against which the suppressor measures every power so that no gain matters."""

import math

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector

MEMORY_S = 4.0  # a few phrases
RUMBLE_BINS = 3  # below about 100 Hz there is often far more power than anything audible has
SILENT = 1e-13  # power per bin, some 150 dB under full scale; a level is never less


class Level(State):
    power: float  # the result: the recent mean per bin, over the frames that were not digital silence
    weight: float
    keep: float

    def __init__(self, hop_s: float) -> None:
        self.power, self.keep = SILENT, math.exp(-hop_s / MEMORY_S)


@kernel
def follow(level: Level, powers: Vector) -> None:
    power = mean(powers[RUMBLE_BINS:])
    if power > 2 * TINY:
        level.weight = level.keep * level.weight + 1
        level.power += (power + SILENT - level.power) / level.weight
