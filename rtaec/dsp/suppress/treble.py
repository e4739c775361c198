"""Gains above 8 kHz, where the networks see nothing."""

from rtaec.dsp.maths.vectors import dot, fill, mean
from rtaec.dsp.suppress.noise import NoiseFloor
from rtaec.dsp.suppress.scales import BINS
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Vector

TOP_BINS = 96  # bins above 8 kHz follow the gain of this many below: from 5 kHz up
TREBLE_BINS = 32  # that are judged together against the noise up there: 1 kHz, in which its power hardly varies


@kernel
def follow_top_bins(gains: Vector, power: Vector) -> None:
    top = power[BINS - TOP_BINS : BINS]
    fill(gains[BINS:], dot(top, gains[BINS - TOP_BINS :]) / (TOP_BINS * mean(top)))


@kernel
def denoise_treble(gains: Vector, power: Vector, floor: NoiseFloor, least_gain: float) -> None:
    """A gain that only followed would let all the hiss there through with each consonant."""
    for at in range(BINS, len(power), TREBLE_BINS):
        band = gains[at : at + TREBLE_BINS]
        wiener = 1 - floor.trust * mean(floor.power[at : at + TREBLE_BINS]) / mean(power[at : at + TREBLE_BINS])
        fill(band, max(least_gain, band[0] * wiener))
