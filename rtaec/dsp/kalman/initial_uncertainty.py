"""Learning how strong the echo path is in each band and how fast it decays, while the filter converges.

The Kalman filter's starting P is a prior, and a wrong one is costly: too small is slow, too large fits
noise. So P0 is refitted, and w and P are corrected to what they would have been.
"""

import numpy as np

from rtaec.dsp.kalman.filter import Kalman
from rtaec.dsp.kalman.precision import change_prior
from rtaec.dsp.kalman.variance_fit import VarianceFit, refit
from rtaec.dsp.maths.bands import BAND
from rtaec.dsp.maths.vectors import TINY, copy, scale
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

DECAY_DB_PER_S = 110.0  # the prior's fall along the tail at first: a reverberation time of 0.55 s
DECAY_FLOOR = 1e-3  # the share at which that fall ends, so that the last partitions still adapt
USUAL_TAIL_S, LATE_SHARE = 0.256, 0.02  # a longer tail is set for an echo that is there, so its prior keeps this share
EVERY_S = 0.1  # time between revisions
SELDOM = 8  # times longer once the filter has converged
CALIBRATION = 0.25  # |w|^2 over P0 - P for a right prior; P falls more slowly here than in theory
LOWEST = 3e-4  # of its start: the least that the prior may fall to, so that an empty band can still learn
HIGHEST = 10.0  # of its start: the most that it may rise to; more would be noise that was fitted


class InitialUncertainty(State):
    profile: Vector  # (partitions,): the prior's shape at the start, summing to one
    level: float  # and its scale
    prior: Matrix  # (partitions, bands): P0 now
    fit: VarianceFit
    revised: Vector  # scratch
    blocks: int
    every: int

    def __init__(self, block: int, partitions: int, block_s: float) -> None:
        starts_s = block_s * np.arange(partitions)
        decay = np.where(starts_s < USUAL_TAIL_S, 10 ** (-DECAY_DB_PER_S / 10 * starts_s) + DECAY_FLOOR, LATE_SHARE)
        self.profile = (decay / decay.sum()).astype(np.float32)
        self.prior, self.fit = zeros(partitions, block // BAND), VarianceFit(partitions, block // BAND)
        self.revised = zeros(block // BAND)
        self.every = max(1, round(EVERY_S / block_s))


@kernel
def expect(state: InitialUncertainty, level: float) -> None:
    state.level, state.blocks = level, 0
    for p in range(len(state.prior)):
        for band in range(state.prior.shape[1]):
            state.prior[p, band] = level * state.profile[p] + TINY


@kernel
def resume(state: InitialUncertainty, prior: Matrix, level: float, power_gain: float) -> None:
    copy(prior, state.prior)
    scale(state.prior, power_gain)
    state.level = level * power_gain


@kernel
def revise(state: InitialUncertainty, steady: Kalman, agile: Kalman, often: bool) -> None:
    """Call once per block."""
    state.blocks += 1
    if state.blocks % (state.every if often else SELDOM * state.every):
        return
    refit(state.fit, state.prior, steady.weights, steady.uncertainty, CALIBRATION)
    for p in range(len(state.prior)):
        start, prior, revised = state.level * state.profile[p] + TINY, state.prior[p], state.revised
        for band in range(len(prior)):
            revised[band] = min(HIGHEST * start, max(LOWEST * start, state.fit.factors[p, band] * prior[band]))
        for kalman in (steady, agile):
            change_prior(kalman.weights[p], kalman.uncertainty[p], prior, revised, kalman.tile)
        copy(revised, prior)
