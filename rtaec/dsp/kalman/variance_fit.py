"""By how much a prior variance P0 is wrong: under the right one, |w|^2 is P0 - P on average (empirical Bayes)."""

from rtaec.dsp.maths.bands import BAND, band_dot
from rtaec.dsp.maths.vectors import clear, mean
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array4, Matrix, State, Vector, zeros

LEVEL_DOUBT = 10.0  # evidence, in fully learnt cells, that counts for no change of the level
BAND_DOUBT = 0.12  # evidence for no change of the spectrum, as a share of a band's cells
DECAY_DOUBT = 0.3  # evidence for no change of the decay, as a share of a partition's cells
PACE = 0.3  # exponent of each revision: successive ones see much the same evidence
LARGEST_FACTOR = 2.0  # the limit of one revision, so that a talker's burst cannot decide


class VarianceFit(State):
    factors: Matrix  # (partitions, bands): the result, by which P0 should change
    seen: Matrix  # |w|^2 / P0
    learnt: Matrix  # 1 - P / P0
    bands: Vector  # scratch

    def __init__(self, partitions: int, bands: int) -> None:
        self.factors, self.seen, self.learnt = (zeros(partitions, bands) for _ in range(3))
        self.bands = zeros(bands)


@kernel
def _gather(state: VarianceFit, prior: Matrix, weights: Array4, uncertainty: Array4, calibration: float) -> None:
    clear(state.seen)
    clear(state.learnt)
    for p in range(len(prior)):
        for b in range(weights.shape[1]):
            band_dot(weights[p, b], weights[p, b], state.bands)
            for band in range(len(state.bands)):
                left = mean(uncertainty[p, b, b, band * BAND : band * BAND + BAND])
                state.seen[p, band] += state.bands[band] / (BAND * calibration * prior[p, band])
                state.learnt[p, band] += max(0.0, 1 - left / prior[p, band])


@kernel
def refit(state: VarianceFit, prior: Matrix, weights: Array4, uncertainty: Array4, calibration: float) -> None:
    """Set `factors`. They are a product of a decay and a spectrum, which pools the evidence."""
    _gather(state, prior, weights, uncertainty, calibration)
    seen, learnt, (partitions, bands) = state.seen, state.learnt, prior.shape
    overall = (mean(seen) + LEVEL_DOUBT / prior.size) / (mean(learnt) + LEVEL_DOUBT / prior.size)
    for band in range(bands):
        band_seen, band_learnt = BAND_DOUBT * partitions * overall, BAND_DOUBT * partitions
        for p in range(partitions):
            band_seen, band_learnt = band_seen + seen[p, band], band_learnt + learnt[p, band]
        state.bands[band] = band_seen / band_learnt
    for p in range(partitions):
        decay = (mean(seen[p]) / overall + DECAY_DOUBT) / (mean(learnt[p]) + DECAY_DOUBT)
        for band in range(bands):
            factor = (decay * state.bands[band]) ** PACE
            state.factors[p, band] = min(LARGEST_FACTOR, max(1 / LARGEST_FACTOR, factor))
