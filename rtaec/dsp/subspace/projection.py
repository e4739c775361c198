"""The paper's adaptive subspace projection: the second half of its Algorithm 1."""

import numpy as np

from rtaec.dsp.kalman.filter import Kalman, constrain
from rtaec.dsp.maths.algebra import solve
from rtaec.dsp.maths.taps import from_taps, to_taps
from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, copy, dot
from rtaec.dsp.subspace.neighbours import NeighbourSearch, find_neighbours
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array4, Doubles, Doubles2, Flat, Indices, Matrix, State, zeros

EAGER_ROWS = 8192  # the first neighbours decide where KF-ASP locks on, so those searches are wide
DEPENDENT = 1e-5  # share of a neighbour's energy outside the others' span that float32 sums can resolve


class Subspace(State):
    """The affine hull of some responses. Those that stay from one block to the next keep their Gram entries."""

    responses: Matrix  # (entries, loudspeakers * taps), memory-mapped
    members: Indices  # the entry in each slot; -1 for none
    slots: Indices  # per entry: its slot, or -1
    wanted: Indices  # per slot, scratch
    gram: Doubles2
    system: Doubles2
    values: Doubles

    def __init__(self, responses: Matrix, size: int) -> None:
        self.responses, self.slots = responses, np.full(len(responses), -1, np.int64)
        self.members, self.wanted = np.full(size, -1, np.int64), np.zeros(size, np.int64)
        self.gram, self.system, self.values = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)


@kernel
def set_members(subspace: Subspace, entries: Indices) -> None:
    members, slots, wanted, responses = subspace.members, subspace.slots, subspace.wanted, subspace.responses
    for slot in range(len(wanted)):
        wanted[slot] = 0
    for entry in entries:
        if slots[entry] >= 0:
            wanted[slots[entry]] = 1
    free = 0
    for entry in entries:
        if slots[entry] >= 0:
            continue
        while wanted[free]:
            free += 1
        if members[free] >= 0:
            slots[members[free]] = -1
        members[free], slots[entry], wanted[free] = entry, free, 1
        for slot in range(len(members)):
            if wanted[slot]:
                subspace.gram[free, slot] = subspace.gram[slot, free] = dot(responses[entry], responses[members[slot]])


@kernel
def project(subspace: Subspace, taps: Flat) -> None:
    """Replace `taps` by the nearest point of the hull.

    The offset is the last member and the basis the others' differences from it. That is the same
    subspace as the paper's mean and differences from the mean, and needs no centred copy.
    """
    gram, system, members, responses = subspace.gram, subspace.system, subspace.members, subspace.responses
    last = len(members) - 1
    values, offset = subspace.values[:last], responses[members[last]]
    add_scaled(taps, offset, -1.0)
    along_offset = dot(offset, taps)
    for i in range(last):
        values[i] = dot(responses[members[i]], taps) - along_offset
        for j in range(i + 1):
            system[i, j] = gram[i, j] - gram[i, last] - gram[last, j] + gram[last, last]
    solve(system, values, DEPENDENT * gram[last, last] + TINY)
    clear(taps)
    add_scaled(taps, offset, 1 - values.sum())
    for i in range(last):
        add_scaled(taps, responses[members[i]], values[i])


class Projection(State):
    search: NeighbourSearch
    subspace: Subspace
    by_uncertainty: bool  # d_kf rather than d_euc
    prior_scale: float  # beta_pr; zero makes the projection hard
    taps: Matrix
    projected: Array4
    beyond: Array4  # minus the part of w past L taps that the last combination left

    def __init__(
        self, kalman: Kalman, search: NeighbourSearch, responses: Matrix, by_uncertainty: bool, scale: float
    ) -> None:
        partitions, loudspeakers, _, bins = kalman.weights.shape
        self.search, self.subspace = search, Subspace(responses, len(search.nearest))
        self.beyond = zeros(*kalman.weights.shape)
        self.by_uncertainty, self.prior_scale = by_uncertainty, scale
        self.taps, self.projected = zeros(loudspeakers, partitions * (bins - 1)), zeros(*kalman.weights.shape)


@kernel
def _set_distance(state: Projection, kalman: Kalman) -> None:
    shape = kalman.weights.shape
    weights, pulls, last = state.search.weight.reshape(shape), state.search.pull.reshape(shape), shape[3] - 1
    for p in range(shape[0]):
        for b in range(shape[1]):
            for part in range(2):
                weight, pull, estimate = weights[p, b, part], pulls[p, b, part], kalman.weights[p, b, part]
                diagonal, weighted = kalman.uncertainty[p, b, b], state.by_uncertainty
                for k in range(last + 1):
                    weight[k] = f32(2) / (diagonal[k] + f32(TINY)) if weighted else f32(2)
                weight[0] /= 2  # the inner bins stand for their mirror images too
                weight[last] /= 2
                for k in range(last + 1):
                    pull[k] = weight[k] * estimate[k]


@kernel
def combine(state: Projection, kalman: Kalman) -> None:
    """w = (1 - alpha) w + alpha w_projected, with alpha = P / (P + beta_pr Psi_W)."""
    weights, scale = kalman.weights, f32(state.prior_scale)
    for p in range(weights.shape[0]):
        for b in range(weights.shape[1]):
            diagonal, power = kalman.uncertainty[p, b, b], kalman.weight_power[p, b]
            for part in range(2):
                ours, theirs = weights[p, b, part], state.projected[p, b, part]
                for k in range(len(ours)):
                    own = diagonal[k] + f32(TINY)
                    ours[k] += own / (own + scale * power[k]) * (theirs[k] - ours[k])


@kernel
def denoise(state: Projection, kalman: Kalman) -> None:
    """The paper constrains only the update, but `adapt` constrains all of w, so what it cut is put back."""
    weights, beyond = kalman.weights, state.beyond
    add_scaled(weights, beyond, -1.0)
    clear(beyond)
    _set_distance(state, kalman)
    find_neighbours(state.search)
    if state.search.found < len(state.search.nearest):  # the bank holds values that are not numbers
        return
    set_members(state.subspace, state.search.nearest)
    to_taps(kalman.fft, kalman.weights, state.taps)
    project(state.subspace, state.taps)
    from_taps(kalman.fft, state.taps, state.projected)
    combine(state, kalman)
    copy(weights, beyond)
    constrain(kalman.fft, state.beyond)
    add_scaled(beyond, weights, -1.0)
