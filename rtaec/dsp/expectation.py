"""Learning how strong the echo path is in each band and how fast it decays, while the filter converges.

The Kalman filter's starting P is a prior, and a wrong one is costly: too small is slow, too large fits
noise. Under the right prior P0, |w|^2 is P0 - P on average. Where it is not, P0 is rescaled
(empirical Bayes), and w and P are corrected to what they would have been.
"""

import numpy as np

from rtaec.dsp.bands import BAND, band_dot, repeat
from rtaec.dsp.compiler import kernel
from rtaec.dsp.kalman import Kalman, add_precision
from rtaec.dsp.state import Matrix, State, Vector, zeros
from rtaec.dsp.vectors import TINY, clear, mean

DECAY_DB_PER_S = 110.0  # the prior's fall along the tail at first: a reverberation time of 0.55 s
DECAY_FLOOR = 1e-3  # ... down to this share, so that a very long tail still adapts
EVERY_S = 0.1  # time between revisions
SELDOM = 8  # times longer once the filter has converged
CALIBRATION = 0.25  # |w|^2 over P0 - P for a right prior; P falls more slowly here than in theory
LEVEL_DOUBT = 10.0  # evidence, in fully learnt cells, that counts for no change of the level
BAND_DOUBT = 0.12  # the same for the spectrum, as a share of a band's cells
DECAY_DOUBT = 0.3  # and for the decay, as a share of a partition's
PACE = 0.3  # exponent of each revision
LARGEST_FACTOR = 2.0  # and its limit
LOWEST = 3e-4  # limits of the prior relative to its start
HIGHEST = 10.0


class Expectation(State):
    profile: Vector  # (partitions,): the prior's shape at the start, summing to one
    level: float  # and its scale
    prior: Matrix  # (partitions, bands): P0 now
    seen: Matrix  # |w|^2 / P0
    learnt: Matrix  # 1 - P / P0
    factors: Matrix  # by which P0 should change
    bands: Vector  # scratch
    bins: Vector
    blocks: int
    every: int

    def __init__(self, block: int, partitions: int, block_s: float) -> None:
        decay = 10 ** (-DECAY_DB_PER_S / 10 * block_s * np.arange(partitions)) + DECAY_FLOOR
        self.profile = (decay / decay.sum()).astype(np.float32)
        self.prior, self.seen, self.learnt, self.factors = (zeros(partitions, block // BAND) for _ in range(4))
        self.bands, self.bins = zeros(block // BAND), zeros(block + 1)
        self.every = max(1, round(EVERY_S / block_s))


@kernel
def expect(state: Expectation, level: float) -> None:
    state.level, state.blocks = level, 0
    for p in range(len(state.prior)):
        for band in range(state.prior.shape[1]):
            state.prior[p, band] = level * state.profile[p] + TINY


@kernel
def _gather(state: Expectation, kalman: Kalman, calibration: float) -> None:
    clear(state.seen)
    clear(state.learnt)
    for p in range(len(state.prior)):
        for b in range(kalman.weights.shape[1]):
            band_dot(kalman.weights[p, b], kalman.weights[p, b], state.bands)
            for band in range(len(state.bands)):
                left = mean(kalman.uncertainty[p, b, b, band * BAND : band * BAND + BAND])
                state.seen[p, band] += state.bands[band] / (BAND * calibration * state.prior[p, band])
                state.learnt[p, band] += max(0.0, 1 - left / state.prior[p, band])


@kernel
def refit(state: Expectation, kalman: Kalman, calibration: float) -> None:
    """Set `factors`. They are a product of a decay and a spectrum, which pools the evidence."""
    _gather(state, kalman, calibration)
    seen, learnt, (partitions, bands) = state.seen, state.learnt, state.prior.shape
    overall = (seen.sum() + LEVEL_DOUBT) / (learnt.sum() + LEVEL_DOUBT)
    for band in range(bands):
        doubt = BAND_DOUBT * partitions
        state.bands[band] = (seen[:, band].sum() + doubt * overall) / (learnt[:, band].sum() + doubt)
    for p in range(partitions):
        doubt = DECAY_DOUBT * bands
        decay = (seen[p].sum() / overall + doubt) / (learnt[p].sum() + doubt)
        for band in range(bands):
            factor = (decay * state.bands[band]) ** PACE
            state.factors[p, band] = min(LARGEST_FACTOR, max(1 / LARGEST_FACTOR, factor))


@kernel
def revise(state: Expectation, steady: Kalman, agile: Kalman, often: bool) -> None:
    """Call once per block."""
    state.blocks += 1
    if state.blocks % (state.every if often else SELDOM * state.every):
        return
    refit(state, steady, CALIBRATION)
    for p in range(len(state.prior)):
        start, prior = state.level * state.profile[p] + TINY, state.prior[p]
        for band in range(len(prior)):
            revised = min(HIGHEST * start, max(LOWEST * start, state.factors[p, band] * prior[band]))
            state.bands[band], prior[band] = 1 / revised - 1 / prior[band], revised
        repeat(state.bands, state.bins)
        add_precision(steady, p, state.bins)
        add_precision(agile, p, state.bins)
