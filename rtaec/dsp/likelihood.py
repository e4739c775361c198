"""What the data alone say about the echo path, for combining with a bank.

The Kalman filter's state is the posterior under its own prior P0, so the data are J = P^-1 - P0^-1
and g = P^-1 w. If the path is some mean mu plus an error of variance delta, the data speak about mu
with the precision (J^-1 + delta)^-1. Swapping P0 for delta in a copy of the filter gives all of this
without inverting a matrix.
"""

from rtaec.dsp.algebra import hermitian_times
from rtaec.dsp.bands import BAND, repeat
from rtaec.dsp.compiler import f32, kernel
from rtaec.dsp.expectation import Expectation, refit
from rtaec.dsp.kalman import Kalman, add_precision
from rtaec.dsp.state import Array4, Matrix, State, zeros
from rtaec.dsp.vectors import copy

START_SHARE = 0.015  # delta over P0 at first; it is then fitted, so that a wrong bank fades out
LEAST_SHARE = 1e-3  # no room repeats more exactly than this
CALIBRATION = 0.55  # squared miss over what delta predicts, when delta is right


class Likelihood(State):
    narrowed: Kalman  # the filter's first partitions, as if they had started from delta
    misses: Expectation  # its prior is delta
    share: Matrix  # (partitions, bands): delta / P0
    delta: Matrix  # (partitions, bins)
    precision: Array4  # stored as P is
    evidence: Array4  # precision times the path that the data alone suggest

    def __init__(self, partitions: int, loudspeakers: int, block: int, block_s: float) -> None:
        self.narrowed = Kalman(loudspeakers, block, partitions, partitions, 0)
        self.misses = Expectation(block, partitions, block_s)
        self.share, self.delta = zeros(partitions, block // BAND), zeros(partitions, block + 1)
        self.precision, self.evidence = (
            zeros(*self.narrowed.uncertainty.shape),
            zeros(*self.narrowed.weights.shape),
        )


@kernel
def trust_again(state: Likelihood) -> None:
    for p in range(len(state.share)):
        for band in range(state.share.shape[1]):
            state.share[p, band] = START_SHARE


@kernel
def take_data(state: Likelihood, steady: Kalman, start: Matrix) -> None:
    """Set `precision` and `evidence` from a filter whose prior per partition and band is `start`."""
    narrowed, bands, bins, partitions = (
        state.narrowed,
        state.misses.bands,
        state.misses.bins,
        len(state.share),
    )
    copy(steady.weights[:partitions], narrowed.weights)
    copy(steady.uncertainty[:partitions], narrowed.uncertainty)
    for p in range(partitions):
        for band in range(len(bands)):
            state.misses.prior[p, band] = state.share[p, band] * start[p, band]
            bands[band] = 1 / state.misses.prior[p, band] - 1 / start[p, band]
        repeat(bands, bins)
        add_precision(narrowed, p, bins)
        delta = state.delta[p]
        repeat(state.misses.prior[p], delta)
        for i in range(narrowed.weights.shape[1]):
            for j in range(narrowed.weights.shape[1]):
                left, out, own = narrowed.uncertainty[p, i, j], state.precision[p, i, j], f32(i == j)
                for k in range(len(delta)):
                    value = (own - left[k] / delta[k]) / delta[k]
                    out[k] = max(value, f32(0)) if i == j else value
            for part in range(2):
                weights, out = narrowed.weights[p, i, part], state.evidence[p, i, part]
                for k in range(len(delta)):
                    out[k] = weights[k] / delta[k]


@kernel
def posterior(state: Likelihood, mean: Array4, out: Array4) -> None:
    """out = mean + delta (evidence - precision mean). The second term stays in `narrowed.weights`."""
    hermitian_times(state.precision, mean, out)
    for p in range(len(mean)):
        delta = state.delta[p]
        for b in range(mean.shape[1]):
            for part in range(2):
                miss, result, given = state.narrowed.weights[p, b, part], out[p, b, part], mean[p, b, part]
                for k in range(len(delta)):
                    miss[k] -= delta[k] * result[k]
                    result[k] = given[k] + miss[k]


@kernel
def refit_delta(state: Likelihood) -> None:
    """After `posterior`: scale delta to the size of what the mean has missed."""
    refit(state.misses, state.narrowed, CALIBRATION)
    for p in range(len(state.share)):
        for band in range(state.share.shape[1]):
            state.share[p, band] = min(1.0, max(LEAST_SHARE, state.share[p, band] * state.misses.factors[p, band]))
