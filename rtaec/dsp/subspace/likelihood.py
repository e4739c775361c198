"""What the data alone say about the echo path, for combining with a bank.

The Kalman filter's state is the posterior under its own prior P0, so the data are J = P^-1 - P0^-1
and g = P^-1 w. If the path is some mean mu plus an error of variance delta, the data speak about mu
with the precision (J^-1 + delta)^-1. Swapping P0 for delta in a copy of the filter gives all of this
without inverting a matrix.
"""

from rtaec.dsp.kalman.filter import Kalman
from rtaec.dsp.kalman.precision import change_prior, new_tile
from rtaec.dsp.kalman.variance_fit import VarianceFit, refit
from rtaec.dsp.maths.algebra import hermitian_times
from rtaec.dsp.maths.bands import BAND, repeat
from rtaec.dsp.maths.vectors import copy, fill, multiply
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array4, Matrix, State, Vector, zeros

START_SHARE = 0.015  # delta over P0 at first; it is then fitted, so that a wrong bank fades out
LEAST_SHARE = 1e-3  # no room repeats more exactly than this
CALIBRATION = 0.55  # squared miss over what delta predicts, when delta is right


class Likelihood(State):
    weights: Array4  # w and P of the filter's first partitions, as if they had started from delta
    uncertainty: Array4
    share: Matrix  # (partitions, bands): delta / P0
    band_delta: Matrix  # (partitions, bands)
    delta: Matrix  # (partitions, bins)
    precision: Array4  # stored as P is
    evidence: Array4  # precision times the path that the data alone suggest
    fit: VarianceFit
    tile: Vector  # scratch

    def __init__(self, partitions: int, loudspeakers: int, block: int) -> None:
        bands, bins = block // BAND, block + 1
        self.weights, self.evidence = (zeros(partitions, loudspeakers, 2, bins) for _ in "ab")
        self.uncertainty, self.precision = (zeros(partitions, loudspeakers, loudspeakers, bins) for _ in "ab")
        self.share, self.band_delta = (zeros(partitions, bands) for _ in "ab")
        self.delta, self.fit = zeros(partitions, bins), VarianceFit(partitions, bands)
        self.tile = new_tile(loudspeakers)


@kernel
def trust_again(state: Likelihood) -> None:
    fill(state.share, START_SHARE)


@kernel
def take_data(state: Likelihood, steady: Kalman, start: Matrix) -> None:
    """Set `precision` and `evidence` from a filter whose prior per partition and band is `start`."""
    partitions = len(state.share)
    copy(steady.weights[:partitions], state.weights)
    copy(steady.uncertainty[:partitions], state.uncertainty)
    for p in range(partitions):
        multiply(state.share[p], start[p], state.band_delta[p])
        change_prior(state.weights[p], state.uncertainty[p], start[p], state.band_delta[p], state.tile)
        delta = state.delta[p]
        repeat(state.band_delta[p], delta)
        for i in range(state.weights.shape[1]):
            for j in range(state.weights.shape[1]):
                left, out, own = state.uncertainty[p, i, j], state.precision[p, i, j], f32(i == j)
                for k in range(len(delta)):
                    value = (own - left[k] / delta[k]) / delta[k]
                    out[k] = max(value, f32(0)) if i == j else value
            for part in range(2):
                weights, out = state.weights[p, i, part], state.evidence[p, i, part]
                for k in range(len(delta)):
                    out[k] = weights[k] / delta[k]


@kernel
def posterior(state: Likelihood, mean: Array4, out: Array4) -> None:
    """out = mean + delta (evidence - precision mean). The second term stays in `weights`."""
    hermitian_times(state.precision, mean, out)
    for p in range(len(mean)):
        delta = state.delta[p]
        for b in range(mean.shape[1]):
            for part in range(2):
                miss, result, given = state.weights[p, b, part], out[p, b, part], mean[p, b, part]
                for k in range(len(delta)):
                    miss[k] -= delta[k] * result[k]
                    result[k] = given[k] + miss[k]


@kernel
def refit_delta(state: Likelihood) -> None:
    """After `posterior`: scale delta to the size of what the mean has missed."""
    refit(state.fit, state.band_delta, state.weights, state.uncertainty, CALIBRATION)
    for p in range(len(state.share)):
        for band in range(state.share.shape[1]):
            state.share[p, band] = min(1.0, max(LEAST_SHARE, state.share[p, band] * state.fit.factors[p, band]))
