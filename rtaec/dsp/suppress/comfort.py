"""Noise like the room's background, in place of what the suppressor takes away."""

import functools
import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.dsp.suppress.framing import Framing
from rtaec.dsp.suppress.noise import NoiseFloor
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.memory import frozen
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

COMFORT = 0.9  # comfort noise over the background, in power
UNDER_SOUND = 0.3  # share of that while the room holds a sound to keep, which masks the gap and would itself be masked
# Time in which it rises to the tracked floor, where neither echo nor a sound to keep is. It rises no further than the
# gain lets that floor through, since under an unbroken echo the floor is the echo's residue.
FOLLOWING_S = 0.2
FADE_S = 0.15  # it fades in over a stream's first moments, whose floor may be a pop or a voice
OPENING_MARGIN = 4.0  # the background may then be this many times the least so far: a first frame is half empty
OPENING_REACH = 4  # bins on either side over which that least is a mean
TABLE = 8192  # random values from which each frame takes a random run


@functools.lru_cache(64)
def _random_table(seed: int, size: int) -> Vector:
    return frozen((np.random.default_rng(seed).standard_normal(size) / math.sqrt(2)).astype(np.float32))


class ComfortNoise(State):
    power: Vector  # the background, per bin
    ceiling: Vector  # of that, while the stream opens
    opens_quietly: bool  # otherwise even the first frames hold echo
    amplitude: Vector  # scratch
    table: Vector
    seed: int
    share: float  # of the background's power per bin
    following: float
    fade: float

    def __init__(self, framing: Framing, rate: int, seed: int) -> None:
        """Each microphone needs a `seed` of its own: a beamformer would take a common noise for a source."""
        bins, hop_s = framing.spectra.shape[2], framing.hop / rate
        # Unrelated frames add up to less than those of a signal do.
        self.share = COMFORT / float(np.mean(framing.analysis**2) * 2 * np.mean(framing.synthesis**2))
        self.power, self.ceiling, self.amplitude = filled(TINY, bins), zeros(bins), zeros(bins)
        self.table = _random_table(seed, TABLE + bins)
        self.seed, self.fade = seed, hop_s / FADE_S
        self.following = hop_s / FOLLOWING_S


@kernel
def _open(state: ComfortNoise, tracked: Vector, frames: int) -> None:
    """The tracked floor needs time to tell an echo from the room, but the very first frames come before any echo."""
    for k in range(len(tracked)):
        around = OPENING_MARGIN * mean(tracked[max(0, k - OPENING_REACH) : k + OPENING_REACH + 1])
        state.ceiling[k] = min(state.ceiling[k], around) if frames > 1 else around
        state.power[k] = min(tracked[k], state.ceiling[k])


@kernel
def add_comfort(
    state: ComfortNoise, floor: NoiseFloor, gains: Vector, sound: float, heard: float, spectrum: Matrix
) -> None:
    """Fill in the power that `gains` took of the background, but never more than the mean power `heard`."""
    power, tracked, amplitude = state.power, floor.power, state.amplitude
    pace = f32(state.following * (1 - sound))
    if state.opens_quietly and floor.trust < 1 and heard > 2 * TINY:
        _open(state, tracked, floor.frames)
    for k in range(len(power)):
        kept = gains[k] * gains[k]
        power[k] = min(tracked[k], power[k] + pace * kept * max(f32(0), kept * tracked[k] - power[k]))
    level = f32(min(1.0, (floor.frames * state.fade) ** 3, abs(heard - TINY) / mean(power)) * state.share)
    level *= f32(1 - (1 - UNDER_SOUND) * sound)
    for k in range(len(power)):
        amplitude[k] = np.sqrt(level * power[k] * abs(f32(1) - gains[k] * gains[k]))
    for part in range(2):
        state.seed = (state.seed * 1103515245 + 12345) % 2**31
        random, target = state.table[(state.seed >> 8) % TABLE :], spectrum[part]
        for k in range(len(target)):
            target[k] += amplitude[k] * random[k]
