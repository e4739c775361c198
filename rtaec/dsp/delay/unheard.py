"""How much of the far end's recent sound the microphone lacks. All of it is there if the two share an echo."""

import math

from rtaec.dsp.delay.path_match import EMPHASIS_S
from rtaec.dsp.maths.history import History, span
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import State, Vector, zeros

FRAME_S = 0.032
MEMORY_S = 10.0  # a turn of each side. A loudspeaker that was muted for longer ago is believed again
AROUND = 2  # frames to either side in which the microphone may have a sound
MISSING = 0.03  # -15 dB under what the gain predicts; no room's colour takes that much from speech
LOUD = 0.01  # of the far end's loudest frame: devices gate what is softer
EXPLAINED = 1e30  # in place of the microphone's power while a filter follows the echo at its own delay


class Levels(State):
    """Rings of each frame's peak power, emphasised as for a match. Each signal has its own frame numbers."""

    far: Vector
    mic: Vector
    since: int  # the microphone's sample number before which it was out of step
    frame: int
    step: int
    block: int
    rate: int

    def __init__(self, block: int, rate: int) -> None:
        self.block, self.rate, self.step = block, rate, max(1, round(EMPHASIS_S * rate))
        self.frame = block * math.ceil(FRAME_S * rate / block)
        self.far, self.mic = (zeros(round(MEMORY_S * rate / self.frame)) for _ in range(2))


@kernel
def _emphasised_power(levels: Levels, history: History, channel: int) -> float:
    samples = span(history, channel, history.now, levels.block + levels.step)
    total, later = f32(0), samples[levels.step :]
    for i in range(len(later)):
        total += (later[i] - samples[i]) * (later[i] - samples[i])
    return float(total) / levels.block


@kernel
def _note(levels: Levels, ring: Vector, start: int, power: float) -> None:
    """Of the block from the signal's own sample number `start` on."""
    slot = start // levels.frame % len(ring)
    is_first = start % levels.frame < levels.block
    ring[slot] = power if is_first else max(ring[slot], power)


@kernel
def note_levels(levels: Levels, far: History, mics: History, microphone: int, explained: bool) -> None:
    """Call once per block."""
    played = 0.0
    for channel in range(len(far.samples)):
        played = max(played, _emphasised_power(levels, far, channel))
    _note(levels, levels.far, far.now + far.shift - levels.block, played)
    heard = EXPLAINED if explained else _emphasised_power(levels, mics, microphone)
    _note(levels, levels.mic, mics.now - levels.block, heard)


@kernel
def _loudest(ring: Vector, first: int, stop: int) -> float:
    loudest = 0.0
    for frame in range(first, stop):
        loudest = max(loudest, ring[frame % len(ring)])
    return loudest


@kernel
def unheard_s(levels: Levels, far: History, delay: float, gain: float, past_s: float) -> float:
    """Of the last `past_s`, for an echo at this delay, whose power is `gain` times the far end's."""
    frame, newest = levels.frame, far.now // levels.frame - 1
    lag = round((delay - far.shift) / frame)  # from the far end's frame numbers to the microphone's
    beyond = abs(round(delay / frame)) + AROUND + 1  # frames at the rings' ends that lack a partner
    first = max(newest - int(past_s * levels.rate / frame), newest - len(levels.mic) + beyond, levels.since // frame)
    stop = newest - AROUND + min(0, round(delay / frame))
    least = LOUD * _loudest(levels.far, 0, len(levels.far))
    count = 0
    for number in range(first, stop):
        played = levels.far[(number - lag) % len(levels.far)]
        if played > least and _loudest(levels.mic, number - AROUND, number + AROUND + 1) < MISSING * gain * played:
            count += 1
    return count * frame / levels.rate
