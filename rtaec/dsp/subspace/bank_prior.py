"""The bank as a prior: the nearest entries form a Gaussian, and the output is the posterior mean.

Nothing is fed back into the Kalman filters, so a wrong bank cannot mislead them.
"""

import math

import numpy as np

from rtaec.dsp.kalman.blend import Blend, forget, mix
from rtaec.dsp.kalman.pair import AIDED, MIC, FilterPair
from rtaec.dsp.maths.algebra import TILE, gram_rows, hermitian_times, solve
from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, copy, dot, is_finite, scale
from rtaec.dsp.subspace.bank_delay import BankDelay, best_delay, set_evidence, shift
from rtaec.dsp.subspace.bank_gain import BankGain, refit_gain, reset_gain
from rtaec.dsp.subspace.likelihood import Likelihood, posterior, refit_delta, take_data, trust_again
from rtaec.dsp.subspace.neighbours import NeighbourSearch, find_neighbours, widen
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array4, Doubles, Doubles2, Indices2, Matrix, State, zeros

NEIGHBOURS = 95  # at most; more measure no better
RANK_SCALE = 0.3  # a neighbour's weight falls by e over this share of them
RELATIVE_POWER = 7.0  # its weight also goes with this power of the energy that it explains, relative to the nearest
GRAM_WORK = 1.2e9  # multiplications per second of block that one solve may take: a tenth of a core or less
SEARCH_WORK = 1.5e8  # values per second of block that one search may read, for the same share of a core
SAMPLE = 256  # entries that are averaged into the template for the first registration
TEMPLATES = 2  # single entries tried as templates in each refresh, for banks of unrelated positions
DATA_WEIGHT = 1.5  # of the likelihood against the prior
LEAST_DATA = 1.0  # the gain is shrunk as by a prior of the expected echo power, while data are few
USUAL_SHARE = 0.95  # of the aided estimate in the output, where the errors cannot tell which is better
GAIN_SPREAD = 1.0  # standard deviation of the gain, relative to its least-squares value
STAGED_BELOW_S = 0.02  # shorter blocks have no time for a whole refresh
FASTEST_S = 0.06  # time between refreshes of the neighbours at first, while the estimate moves quickly
SLOWEST_S = 0.5  # time between them once it has settled
SLOWING = 0.1  # time between them meanwhile, as a share of the filter's age
BENEFIT_MEMORY_S = 3.0  # averaging of the reported benefit


class BankPrior(State):
    search: NeighbourSearch
    likelihood: Likelihood
    delay_fit: BankDelay
    anchor: int  # the tap at which every entry has its onset
    average: Array4  # of the bank
    mean: Array4  # the neighbours' best combination, in the bank's timing
    placed: Array4  # the same in the filter's timing
    evidence: Array4  # in the bank's timing
    scratch: Array4
    weights: Array4  # the result: a whole filter
    basis: Matrix  # the neighbours' mean, then their weighted differences from it
    tile: Matrix
    system: Doubles2
    values: Doubles
    level: float  # the echo power that the filters expected at their start
    restarts: int  # of the filters, when last seen
    age_s: float
    due_s: float
    staged: bool  # replay, search and solve each get a block of their own
    sought: bool  # the search is done, and the solve is next
    delay: float  # of the filter against the bank, samples
    template: int  # the next entry to try
    gain_fit: BankGain
    blend: Blend
    benefit_db: float  # recent mean reduction of the error

    def __init__(
        self, filters: FilterPair, spectra: Array4, links: Indices2, anchor: int, rate: int, exhaustive: bool
    ) -> None:
        shape, matrix = spectra.shape[1:], spectra.reshape(len(spectra), -1)
        partitions, loudspeakers, block, features = shape[0], shape[1], shape[3] - 1, matrix.shape[1]
        neighbours = min(NEIGHBOURS, int(math.sqrt(2 * GRAM_WORK * filters.block_s / features)) + 1)
        self.search = NeighbourSearch(
            matrix, links, neighbours, int(SEARCH_WORK * filters.block_s / features), exhaustive, any_gain=True
        )
        self.anchor, self.restarts = anchor, -1
        self.staged = filters.block_s < STAGED_BELOW_S
        self.likelihood = Likelihood(partitions, loudspeakers, block)
        self.delay_fit = BankDelay(partitions, loudspeakers, block, rate)
        self.average = np.asarray(spectra[:: -(-len(spectra) // SAMPLE)].mean(0))
        self.mean, self.placed, self.evidence, self.scratch = (zeros(*shape) for _ in range(4))
        self.weights = zeros(*filters.steady.weights.shape)
        rows = TILE * -(-(len(self.search.nearest) + 1) // TILE)
        self.basis, self.tile = zeros(rows, features), zeros(TILE, features)
        self.system, self.values = np.zeros((rows, rows)), np.zeros(rows)
        self.gain_fit, self.blend = BankGain(block, filters.block_s), Blend(block, filters.block_s, USUAL_SHARE)

    def blended(self, weights: Array4) -> Array4:
        """A filter, moved towards the bank's estimate in the bands where the output is."""
        return weights + self.blend.bins * (self.weights - weights)


@kernel
def _size(prior: BankPrior, weights: Array4) -> float:
    """weights^H precision weights."""
    hermitian_times(prior.likelihood.precision, weights, prior.scratch)
    return dot(weights, prior.scratch)


@kernel
def _register(prior: BankPrior, onset: float) -> float:
    """The delay of the filter against the bank, by whichever template explains the most."""
    set_evidence(prior.delay_fit, prior.likelihood.evidence)
    matrix, best, delay = prior.search.matrix, 0.0, 0.0
    for candidate in range(2 + min(TEMPLATES, len(matrix))):
        template = prior.mean if candidate == 0 else prior.average
        if candidate >= 2:
            prior.template = (prior.template + prior.search.stride) % len(matrix)
            template = matrix[prior.template].reshape(template.shape)
        lag, match = best_delay(prior.delay_fit, template, int(onset) - prior.anchor)
        explained = match * match / (_size(prior, template) + TINY)
        if explained > best:
            best, delay = explained, lag
    return delay


@kernel
def _set_distance(prior: BankPrior) -> None:
    """The search weighs by the diagonal alone; the cross terms are taken at the last mean."""
    shape, precision = prior.mean.shape, prior.likelihood.precision
    weights, pulls = prior.search.weight.reshape(shape), prior.search.pull.reshape(shape)
    hermitian_times(precision, prior.mean, pulls)
    for p in range(shape[0]):
        for b in range(shape[1]):
            for part in range(2):
                diagonal, pull = precision[p, b, b], pulls[p, b, part]
                evidence, last = prior.evidence[p, b, part], prior.mean[p, b, part]
                copy(diagonal, weights[p, b, part])
                for k in range(len(pull)):
                    pull[k] = evidence[k] - pull[k] + diagonal[k] * last[k]


@kernel
def _span_neighbours(prior: BankPrior) -> None:
    search, basis, shares = prior.search, prior.basis, prior.values[: prior.search.found]
    for rank in range(search.found):
        # By rank, and less for one that explains far less than the best: in a small bank, another position.
        relative = search.distances[rank] / (search.distances[0] - TINY)
        shares[rank] = math.exp(-rank / (RANK_SCALE * len(search.nearest))) * relative**RELATIVE_POWER + TINY
    total = shares.sum()
    clear(basis[0])
    clear(basis[search.found + 1 :])
    for rank in range(search.found):
        add_scaled(basis[0], search.matrix[search.nearest[rank]], shares[rank] / total)
    for rank in range(search.found):
        row, entry, centre = basis[rank + 1], search.matrix[search.nearest[rank]], basis[0]
        deviation = f32(math.sqrt(shares[rank] / total))
        for i in range(len(row)):
            row[i] = deviation * (entry[i] - centre[i])


@kernel
def _combine(prior: BankPrior) -> None:
    """mean = gain (basis[0] + sum of z basis), for the z of the largest posterior probability."""
    basis, system, values, shape = prior.basis, prior.system, prior.values, prior.mean.shape
    evidence, result = prior.evidence, prior.mean
    for first in range(0, len(basis), TILE):
        for i in range(TILE):
            hermitian_times(prior.likelihood.precision, basis[first + i].reshape(shape), prior.tile[i].reshape(shape))
        gram_rows(prior.tile, basis[: first + TILE], system[first : first + TILE])
    gain = dot(basis[0], evidence) / (system[0, 0] + LEAST_DATA / (prior.level + TINY))
    ridge = 1 / (DATA_WEIGHT * gain * gain + TINY)
    for i in range(len(basis)):
        values[i] = dot(basis[i], evidence) - gain * system[i, 0]
    for i in range(len(basis)):
        system[i, i] += ridge / GAIN_SPREAD**2 if i == 0 else ridge
    solve(system, values, 0.0)
    values[0] += gain
    clear(result)
    for i in range(len(basis)):
        add_scaled(result, basis[i], values[i])
    if not is_finite(dot(result, result)):
        clear(result)


@kernel
def _seek(prior: BankPrior, onset: float) -> None:
    prior.delay = _register(prior, onset)
    shift(prior.delay_fit, prior.likelihood.evidence, -prior.delay, prior.evidence)
    _set_distance(prior)
    find_neighbours(prior.search)


@kernel
def _place(prior: BankPrior) -> None:
    if prior.staged:
        shift(prior.delay_fit, prior.likelihood.evidence, -prior.delay, prior.evidence)
    _span_neighbours(prior)
    _combine(prior)
    shift(prior.delay_fit, prior.mean, prior.delay, prior.placed)


@kernel
def aid(prior: BankPrior, filters: FilterPair, onset: float) -> None:
    """Set `weights` for the coming block. `onset` is the echo's first tap in the filter."""
    if prior.restarts != filters.restarts:
        prior.restarts, prior.age_s, prior.due_s = filters.restarts, 0.0, prior.staged * filters.block_s
        prior.sought = False
        reset_gain(prior.gain_fit)
        clear(prior.placed)
        widen(prior.search)
        prior.level = filters.initial.level
        clear(prior.mean)
        trust_again(prior.likelihood)
        forget(prior.blend)
    take_data(prior.likelihood, filters.steady, filters.initial.prior)
    seeking = prior.age_s >= prior.due_s and not prior.sought
    placing = prior.sought if prior.staged else seeking
    prior.sought = seeking and prior.staged
    if seeking:
        prior.due_s = prior.age_s + min(SLOWEST_S, max(FASTEST_S, SLOWING * prior.age_s))
        _seek(prior, onset)
    if placing:
        _place(prior)
    prior.age_s += filters.block_s
    covered = len(prior.mean)
    posterior(prior.likelihood, prior.placed, prior.weights[:covered])
    scale(prior.weights[:covered], prior.gain_fit.gain)
    copy(filters.steady.weights[covered:], prior.weights[covered:])
    if placing:
        refit_delta(prior.likelihood)


@kernel
def mix_in(prior: BankPrior, filters: FilterPair) -> None:
    """Use the aided estimate in the bands where it is the better one."""
    refit_gain(prior.gain_fit, filters.errors[MIC], filters.errors[AIDED], prior.age_s)
    mixed = filters.mixed
    before = dot(mixed, mixed) + TINY
    mix(prior.blend, filters.mixed[0], filters.errors[AIDED])
    pace = filters.block_s / min(BENEFIT_MEMORY_S, prior.age_s) * filters.audible
    prior.benefit_db += min(1.0, pace) * (10 * math.log10(before / (dot(mixed, mixed) + TINY)) - prior.benefit_db)
