"""How loudly each microphone hears the near end, so that one which is covered, too soft or broken stands out.

A *sound* lasts, and rises above the microphone's own noise. So neither clicks nor hiss make a microphone loud.
"""

import math

from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

LASTING_S = 0.08  # longer than the frames that hold a click, and shorter than a vowel
FLOOR_RISE_DB_PER_S = 3.0  # of a microphone's noise floor: slower than a phrase
ABOVE_FLOOR = 8.0  # times that floor, which steady noise does not reach
MEMORY_S = 0.3  # of sound: a microphone that is covered costs the user about three times this
FAINT = 0.04  # -14 dB, against most other microphones; the gains in an array differ by far less


class Loudness(State):
    recent: Matrix  # (microphones, ring): the linear output's power in the blocks of LASTING_S
    blocks: int  # so far
    floors: Vector  # per microphone
    powers: Vector  # that has lasted up to this block
    mean_powers: Vector  # over the blocks in which some microphone has a sound
    mean_sounds: Vector  # the same of what stands out of the floor
    echoing: bool  # some microphone has more echo than anything else in this block
    floor_rise: float
    pace: float

    def __init__(self, microphones: int, block_s: float) -> None:
        self.recent = zeros(microphones, 1 + math.ceil(LASTING_S / block_s))
        self.floors, self.powers, self.mean_powers, self.mean_sounds = (zeros(microphones) for _ in range(4))
        self.floor_rise = 10 ** (FLOOR_RISE_DB_PER_S * block_s / 10)
        self.pace = 1 - math.exp(-block_s / MEMORY_S)


@kernel
def note_power(state: Loudness, m: int, power: float, echo_power: float) -> None:
    """Of one microphone's linear output and echo estimate."""
    recent = state.recent[m]
    recent[state.blocks % len(recent)] = power
    lasting = power
    for earlier in recent:
        lasting = min(lasting, earlier)
    if state.floors[m] <= TINY:  # it has been silent until now
        state.floors[m] = lasting
    state.floors[m] = min(lasting, state.floor_rise * state.floors[m])
    state.powers[m] = lasting
    state.echoing |= echo_power > power


@kernel
def _sound(state: Loudness, m: int) -> float:
    return max(0.0, state.powers[m] - ABOVE_FLOOR * state.floors[m])


@kernel
def update_loudness(state: Loudness) -> None:
    """Call after `note_power` for all microphones. What is left of the echo is loudest beside the loudspeaker."""
    sounding = False
    for m in range(len(state.powers)):
        sounding |= _sound(state, m) > 0
    if sounding and not state.echoing:
        for m in range(len(state.powers)):
            state.mean_powers[m] += state.pace * (state.powers[m] - state.mean_powers[m]) + TINY
            state.mean_sounds[m] += state.pace * (_sound(state, m) - state.mean_sounds[m]) + TINY
    state.blocks += 1
    state.echoing = False


@kernel
def is_faint(state: Loudness, m: int) -> bool:
    """Against most of the others, since one that is far louder than the rest may be rubbed or blown on."""
    louder = 0
    for sound in state.mean_sounds:
        if FAINT * sound > state.mean_powers[m]:
            louder += 1
    return 2 * louder > len(state.powers) - 1
