"""The weighted nearest-neighbour search in a bank's FFT-domain matrix.

The shortlist is the last neighbours, a rotating slice of the bank, and the stored links of whatever
is nearest so far, so its cost hardly depends on the bank's size. The exhaustive search is its oracle.
"""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, is_finite
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Doubles, Indices, Indices2, Matrix, State, Vector, zeros

SLICE_ROWS = 32  # rows of the rotating slice once the estimate has settled
FADE_ROUNDS = 2  # before that the slice halves every so many rounds
RESTLESS_SHARE = 0.5  # so many newcomers in one round mean that the estimate has jumped
WIDENED_ROUNDS = 4  # after such a jump the slice returns to its size of this many rounds after the start
LINK_ROUNDS = 16  # a neighbour's links are followed again after about this many rounds
LINKED_PER_NEIGHBOUR = 4  # rows reached by links in one round, at most


class NeighbourSearch(State):
    """The distance to a row h is sum(weight h^2 - 2 pull h): the weighted one to pull / weight, less a constant."""

    matrix: Matrix  # (entries, features), memory-mapped
    links: Indices2  # (entries, some): each entry's nearest others
    weight: Vector
    pull: Vector
    any_gain: bool  # scale each row by its best gain and sign first
    exhaustive: bool
    nearest: Indices  # the result, nearest first
    distances: Doubles
    found: int
    entered: int  # newcomers to the result in this round
    previous: Indices
    seen: Indices  # per entry: the round in which its distance was last taken
    followed: Indices  # and in which its links last were
    round: int
    fresh_round: int
    eager_rows: int  # the slice after a fresh start
    cursor: int
    stride: int

    def __init__(
        self,
        matrix: Matrix,
        links: Indices2,
        neighbours: int,
        eager_rows: int,
        exhaustive: bool,
        any_gain: bool = False,
    ) -> None:
        entries, features = matrix.shape
        self.matrix, self.links, self.weight, self.pull = matrix, links, zeros(features), zeros(features)
        self.nearest, self.previous = (np.zeros(min(neighbours, entries), np.int64) for _ in "ab")
        self.distances = np.zeros(len(self.nearest))
        self.seen, self.followed = (np.full(entries, -2 * LINK_ROUNDS, np.int64) for _ in "ab")
        self.eager_rows, self.exhaustive, self.any_gain = eager_rows, exhaustive, any_gain
        # A golden-ratio stride spreads each slice evenly over a bank that is ordered by position.
        self.stride = next(n for n in range(int(0.618 * entries) + 1, 2 * entries + 1) if math.gcd(n, entries) == 1)


@kernel
def _offer(search: NeighbourSearch, entry: int) -> int:
    """Rank one entry. Returns the rows read: none if it has been ranked in this round."""
    if not 0 <= entry < len(search.seen) or search.seen[entry] == search.round:
        return 0
    search.seen[entry] = search.round
    row, weight, pull = search.matrix[entry], search.weight, search.pull
    size = match = f32(0)
    for i in range(len(row)):
        size += weight[i] * row[i] * row[i]
        match += pull[i] * row[i]
    distance = -(float(match) ** 2) / (size + TINY) if search.any_gain else size - 2.0 * match
    nearest, distances = search.nearest, search.distances
    if not is_finite(distance) or (search.found == len(nearest) and distance >= distances[-1]):
        return 1
    search.found = min(search.found + 1, len(nearest))
    at = search.found - 1
    while at > 0 and distances[at - 1] > distance:
        nearest[at], distances[at] = nearest[at - 1], distances[at - 1]
        at -= 1
    nearest[at], distances[at] = entry, distance
    search.entered += 1
    return 1


@kernel
def _follow_links(search: NeighbourSearch, budget: int) -> None:
    rank = 0
    while rank < search.found and budget > 0:
        entry = search.nearest[rank]
        rank += 1
        if search.round - search.followed[entry] >= LINK_ROUNDS // 2 + entry % LINK_ROUNDS:
            search.followed[entry], rank = search.round, 0
            for link in search.links[entry]:
                budget -= _offer(search, int(np.int64(link)))


@kernel
def find_neighbours(search: NeighbourSearch) -> None:
    entries, kept = len(search.matrix), search.found
    for rank in range(kept):
        search.previous[rank] = search.nearest[rank]
    search.round, search.found = search.round + 1, 0
    for rank in range(kept):
        _offer(search, search.previous[rank])
    search.entered = 0
    halvings = min(62, (search.round - search.fresh_round - 1) // FADE_ROUNDS)
    rows = max(SLICE_ROWS, search.eager_rows >> halvings, len(search.nearest) - kept)
    if search.exhaustive or rows >= entries:
        for entry in range(entries):
            _offer(search, entry)
    else:
        for _ in range(rows):
            search.cursor = (search.cursor + search.stride) % entries
            _offer(search, search.cursor)
        linked = min(search.eager_rows, LINKED_PER_NEIGHBOUR * len(search.nearest))
        _follow_links(search, max(rows, linked))
    if search.entered > RESTLESS_SHARE * len(search.nearest):
        search.fresh_round = search.round - min(WIDENED_ROUNDS, search.round - search.fresh_round)


@kernel
def widen(search: NeighbourSearch) -> None:
    """The estimate starts afresh, so the slice does too."""
    search.fresh_round = search.round
