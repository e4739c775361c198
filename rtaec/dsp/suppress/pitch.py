"""The pitch of what the modelled echo and the noise do not explain, and the harmonics that it predicts.

A voice's strong harmonics thus vouch for its weak ones, which no bin could tell from echo by itself.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.suppress.framing import FRAME_S
from rtaec.dsp.suppress.scales import BINS, product
from rtaec.dsp.suppress.spectra import COMB, ERROR, NOISE, RESIDUAL, RIPPLE
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import frozen
from rtaec.jit.simd import LANES, evens, exp2, larger, load, odds, store, total
from rtaec.jit.state import Matrix, State, Vector, aligned, zeros

PITCHES, PITCH_RANGE_HZ = 128, (75.0, 600.0)  # in steps of 1.6%, so that a comb still fits at 3 kHz
PITCH_BANDS = PITCHES // 4  # in which the network sees them
HEARD_BINS, COMB_BINS = 96, 128  # the pitch is judged up to 3 kHz, and harmonics are predicted up to 4 kHz
HALF_WEIGHT_BIN = 48  # higher harmonics count less, since a gliding pitch smears them
DOUBT = 2.0  # a bin counts half at this many times the power of residual and noise
MEMORY_S = 0.016  # of the salience; a pitch holds for little longer
SHARPNESS = 5.0  # octaves of odds per unit of salience
SALIENCE_SCALE = 0.5  # features per unit of salience


@functools.cache
def combs() -> tuple[NDArray[Any], NDArray[Any]]:
    """(HEARD_BINS, PITCHES) of unit length to find a pitch, and (PITCHES, COMB_BINS) to predict its harmonics."""
    bins = np.arange(COMB_BINS)
    harmonics = bins / (np.geomspace(*PITCH_RANGE_HZ, PITCHES)[:, None] * FRAME_S)
    teeth = np.cos(2 * np.pi * np.maximum(harmonics, 0.5))
    finders = (teeth * (harmonics > 0.25) / (1 + bins / HALF_WEIGHT_BIN))[:, :HEARD_BINS]
    finders /= np.linalg.norm(finders, axis=1, keepdims=True)
    return frozen(aligned(finders.T.astype(np.float32))), frozen(aligned(teeth.astype(np.float32)))


class Pitch(State):
    evidence: Vector  # (HEARD_BINS): the linear output's ripple, as far as it is neither echo nor noise
    salience: Vector  # (PITCHES)
    chances: Vector  # scratch, as that
    finders: Matrix
    teeth: Matrix
    keep: float

    def __init__(self, hop_s: float) -> None:
        self.evidence, self.salience, self.chances = zeros(HEARD_BINS), zeros(PITCHES), zeros(PITCHES)
        (self.finders, self.teeth), self.keep = combs(), math.exp(-hop_s / MEMORY_S)


@kernel
def follow_pitch(state: Pitch, comb: Vector) -> None:
    """From a frame's `evidence` to the harmonics that are likely in the first COMB_BINS."""
    salience, chances, keep, best, whole = state.salience, state.chances, state.keep, 0.0, 0.0
    product(state.evidence, state.finders, chances)
    for at in range(0, PITCHES, LANES):
        store(salience, at, keep * load(salience, at) + (1 - keep) * load(chances, at) + TINY)
    for at in range(PITCHES):
        best = max(best, salience[at])
    for at in range(0, PITCHES, LANES):
        chance = exp2(SHARPNESS * (load(salience, at) - best))
        store(chances, at, chance)
        whole += total(chance)
    for at in range(0, PITCHES, LANES):
        store(chances, at, load(chances, at) * (1 / whole))
    product(chances, state.teeth, comb)


@kernel
def find_pitch(state: Pitch, powers: Matrix, terms: Matrix) -> None:
    """Fill the term COMB from the term RIPPLE."""
    for k in range(0, HEARD_BINS, LANES):
        error = load(powers, ERROR * BINS + k)
        known = load(powers, RESIDUAL * BINS + k) + load(powers, NOISE * BINS + k)
        store(state.evidence, k, load(terms, RIPPLE * BINS + k) * (error / (error + DOUBT * known)))
    follow_pitch(state, terms[COMB])


@kernel
def describe_pitch(state: Pitch, out: Vector) -> None:
    """PITCH_BANDS features: the greatest salience of each four pitches."""
    for band in range(0, PITCH_BANDS, LANES):
        a, b = load(state.salience, 4 * band), load(state.salience, 4 * band + LANES)
        c, d = load(state.salience, 4 * band + 2 * LANES), load(state.salience, 4 * band + 3 * LANES)
        low, high = larger(evens(a, b), odds(a, b)), larger(evens(c, d), odds(c, d))
        store(out, band, SALIENCE_SCALE * larger(evens(low, high), odds(low, high)))
