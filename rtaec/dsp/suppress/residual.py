"""A model of the echo that the linear filter leaves while nothing changes.

In each band the residual's power is a weighted sum of clues. The weights follow the error by
multiplicative steps, in which an error far above the model counts for little: it is a talker or a
surprise, and which of the two is for the network to say.
"""

import math

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.dsp.suppress.scales import BINS, COARSE, Banded, spreading, transform
from rtaec.dsp.suppress.spectra import ECHO, ERROR, LATE, MISFIT, NOISE, PLAYED, RESIDUAL
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, larger, load, load_one, smaller, splat, store, total
from rtaec.jit.state import Matrix, State, Vector, zeros

# Each clue's weight at the start, which is cautious, and its least, which covers a path that starts to move.
CLUES = {
    "echo estimate": (0.2, 3e-4),  # what a slightly wrong filter leaves
    "late far end": (3e-3, 1e-6),
    "misfit": (3.0, 0.025),
    "far end": (0.01, 3e-6),  # all that is known of a device that no linear filter fits
    "distortion": (4e-4, 2e-6),  # the estimate's mean power, in every bin: a loudspeaker's overtones
    "overload": (0.1, 0.02),  # the same while the microphone clips
    "bass": (2e-3, 2e-7),  # the far end's, in every bin: small loudspeakers play its overtones in its place
}
SHAPED = 4  # the clues that differ from bin to bin
BASS_BINS = 9  # up to 270 Hz
LARGEST_WEIGHT = 30.0  # beyond that a clue is not the error's cause
STRAIN = 0.02  # the loudest echo counts as this share of clipping, since distortion grows faster than level
LOUDEST_MEMORY_S = 4.0  # decay time of that peak
LEARNING_S = 0.2  # time in which a weight that is far too large falls by a factor of e
LARGEST_STEP = 1.2  # one frame counts as at most this much too loud
OUTLIER = 5.0  # error over model, in power, at which a band is half an outlier
OUTLIER_HOLD_S = 0.3  # decay time of the outliers' share: what caused them goes on more quietly
LEAST_PACE = 0.06  # share of the upward steps still taken among outliers, in case they are echo


class Residual(State):
    weights: Matrix  # (clues, COARSE)
    least: Vector  # per clue
    clues: Matrix  # scratch, as `weights`
    spread: Matrix  # (8, BINS): the weights per bin
    interpolation: Banded
    far_gain: float  # the echo's expected power over the far end's
    broadband: float  # the last three clues
    overload: float
    bass: float
    loudest: float  # recent peak of the echo estimate
    outliers: float
    keep_loudest: float
    keep_outliers: float
    learning: float

    def __init__(self, hop_s: float) -> None:
        start, self.least = f32(list(zip(*CLUES.values(), strict=True)))
        self.weights, self.clues, self.spread = zeros(2 * SHAPED, COARSE), zeros(len(CLUES), COARSE), zeros(8, BINS)
        self.weights[: len(CLUES)], self.interpolation = start[:, None], spreading(COARSE)
        self.keep_loudest, self.keep_outliers = (
            math.exp(-hop_s / seconds) for seconds in (LOUDEST_MEMORY_S, OUTLIER_HOLD_S)
        )
        self.learning = hop_s / LEARNING_S


@kernel
def estimate_residual(state: Residual, powers: Matrix, far_gain: float, clipped: bool) -> None:
    """Fill the row RESIDUAL."""
    spread, broadband = state.spread, mean(powers[ECHO])
    state.loudest = max(broadband, state.keep_loudest * state.loudest)
    overload = broadband * (clipped + STRAIN * broadband / state.loudest)
    state.far_gain, state.broadband, state.overload = far_gain, broadband, overload
    state.bass = mean(powers[PLAYED, 1:BASS_BINS])
    transform(state.interpolation, state.weights, spread)
    for k in range(0, BINS, LANES):
        power = load(spread, k) * load(powers, ECHO * BINS + k) + TINY
        power += load(spread, BINS + k) * load(powers, LATE * BINS + k) * far_gain
        power += load(spread, 2 * BINS + k) * load(powers, MISFIT * BINS + k)
        power += load(spread, 3 * BINS + k) * load(powers, PLAYED * BINS + k) * far_gain
        power += load(spread, 4 * BINS + k) * broadband + load(spread, 5 * BINS + k) * overload
        power += load(spread, 6 * BINS + k) * (state.bass * far_gain)
        store(powers, RESIDUAL * BINS + k, power)


@kernel
def learn_residual(state: Residual, bands: Matrix) -> None:
    """From the same frame's powers in coarse bands."""
    clues, weights = state.clues, state.weights
    store(clues, 0, load(bands, ECHO * COARSE))
    store(clues, COARSE, load(bands, LATE * COARSE) * state.far_gain)
    store(clues, 2 * COARSE, load(bands, MISFIT * COARSE))
    store(clues, 3 * COARSE, load(bands, PLAYED * COARSE) * state.far_gain)
    store(clues, 4 * COARSE, splat(state.broadband))
    store(clues, 5 * COARSE, splat(state.overload))
    store(clues, 6 * COARSE, splat(state.bass * state.far_gain))
    expected = load(bands, RESIDUAL * COARSE) + load(bands, NOISE * COARSE)
    ratio = smaller(load(bands, ERROR * COARSE) / expected, OUTLIER**4)
    outlier = ratio * ratio / (ratio * ratio + OUTLIER**2)
    state.outliers = max(total(outlier) / COARSE, state.keep_outliers * state.outliers) + TINY
    pace = larger((1 - outlier) * (1 - state.outliers) ** 4, LEAST_PACE)
    miss = smaller(ratio - 1, LARGEST_STEP)
    step = state.learning * (larger(miss, 0) * pace + smaller(miss, 0) * larger(pace, 4 * LEAST_PACE))
    for clue in range(len(clues)):
        weight = load(weights, clue * COARSE)
        share = smaller(weight * load(clues, clue * COARSE) / expected, 1)
        store(
            weights,
            clue * COARSE,
            smaller(larger(weight + weight * step * share, load_one(state.least, clue)), LARGEST_WEIGHT),
        )
