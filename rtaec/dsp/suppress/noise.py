"""The background noise's spectrum by minimum statistics."""

import math

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

SMOOTHING_S = 0.06  # of the power whose minimum is taken; pauses between words are longer
SPAN_S = 3.0  # the minimum is over the last one to two such spans, which outlast a phrase
FIRST_SPAN_S = 0.5  # spans start short, because many microphones fade in
TRUST_S = 0.4  # before this the minimum may be speech, and counts for little
TRUST_POWER = 3.0  # shape of that fade-in
RELEASE = (
    8.0  # the smoothed power drops at once to this many times five bins' mean, to reach the floor in a short pause
)
BIAS = 2.5  # the mean of stationary noise over that minimum
UNSET = 1e30


class NoiseFloor(State):
    power: Vector  # the result, per bin
    smooth: Vector
    minima: Matrix  # (2, bins): of this span and the last
    trust: float  # rises to 1 as the stream gets old enough to have had a pause
    trust_frames: int
    frames: int
    span_frames: int
    span_end: int
    keep: float

    def __init__(self, bins: int, hop_s: float) -> None:
        self.power, self.smooth, self.minima = (
            filled(TINY, bins),
            zeros(bins),
            filled(UNSET, 2, bins),
        )
        self.trust_frames = round(TRUST_S / hop_s)
        self.span_end = round(FIRST_SPAN_S / hop_s)
        self.span_frames, self.keep = round(SPAN_S / hop_s), math.exp(-hop_s / SMOOTHING_S)


@kernel
def track(floor: NoiseFloor, power: Vector) -> None:
    if mean(power) < 2 * TINY:  # digital silence is a gap, not the room
        return
    floor.frames += 1
    floor.trust = min(1.0, floor.frames / floor.trust_frames) ** TRUST_POWER
    smooth, recent, older, result = floor.smooth, floor.minima[0], floor.minima[1], floor.power
    keep = f32(min(floor.keep, 1 - 1 / floor.frames))
    for k in range(len(smooth)):
        smooth[k] = keep * smooth[k] + (f32(1) - keep) * power[k]
    inner, below, above = smooth[2:-2], power[:-4], power[4:]
    lower, here, upper = power[1:-3], power[2:-2], power[3:-1]
    for k in range(len(inner)):
        inner[k] = min(inner[k], f32(RELEASE / 5) * (below[k] + lower[k] + here[k] + upper[k] + above[k]))
    if keep < f32(floor.keep):  # too few frames yet for a minimum to mean anything
        for k in range(len(smooth)):
            result[k] = smooth[k] + f32(TINY)
        return
    if floor.frames >= floor.span_end:
        floor.span_end += min(2 * floor.frames, floor.span_frames)
        for k in range(len(smooth)):
            older[k], recent[k] = recent[k], smooth[k]
    for k in range(len(smooth)):
        recent[k] = min(recent[k], smooth[k])
        result[k] = f32(BIAS) * min(recent[k], older[k]) + f32(TINY)
