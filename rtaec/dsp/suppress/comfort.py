"""Noise like the room's background, in place of what the suppressor takes away."""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, copy, mean
from rtaec.dsp.suppress.noise import NoiseFloor
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

COMFORT = 0.8  # comfort noise over the background, in power
FOLLOWING_S = 0.2  # time in which it rises to the tracked floor, where neither echo nor a talker is
CREEP_DB_PER_S = 0.5  # its rise elsewhere: under an unbroken echo, the tracked floor is that echo's residue
TABLE = 8192  # random values from which each frame takes a random run


class ComfortNoise(State):
    power: Vector  # the background, per bin
    amplitude: Vector  # scratch
    table: Vector
    seed: int
    following: float
    creep: float

    def __init__(self, bins: int, hop_s: float) -> None:
        self.power, self.amplitude = zeros(bins), zeros(bins)
        self.table = (np.random.default_rng(0).standard_normal(TABLE + bins) / math.sqrt(2)).astype(np.float32)
        self.following, self.creep = hop_s / FOLLOWING_S, 10 ** (CREEP_DB_PER_S * hop_s / 10)


@kernel
def add_comfort(
    state: ComfortNoise, floor: NoiseFloor, gains: Vector, talk: float, heard: float, share: float, spectrum: Matrix
) -> None:
    """Fill in `share` of the power that `gains` took of the background, but never more than the mean power `heard`."""
    power, tracked, amplitude = state.power, floor.power, state.amplitude
    pace, creep = f32(state.following * (1 - talk)), f32(state.creep)
    if floor.trust < 1:
        copy(tracked, power)
    for k in range(len(power)):
        power[k] = min(tracked[k], creep * power[k] + pace * gains[k] * gains[k] * abs(tracked[k] - power[k]))
    level = f32(min(COMFORT * floor.trust, abs(heard - TINY) / mean(power)) * share)
    for k in range(len(power)):
        amplitude[k] = np.sqrt(level * power[k] * abs(f32(1) - gains[k] * gains[k]))
    for part in range(2):
        state.seed = (state.seed * 1103515245 + 12345) % 2**31
        random, target = state.table[(state.seed >> 8) % TABLE :], spectrum[part]
        for k in range(len(target)):
            target[k] += amplitude[k] * random[k]
