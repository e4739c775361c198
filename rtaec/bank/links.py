"""Each entry's nearest others, which the shortlist search walks along."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LINKS = 32  # per entry
FEATURES = 2048  # taps over all loudspeakers that are compared; the early ones tell positions apart
CELL = 256  # entries per cell of the coarse index
NEAR_CELLS = 12  # cells searched around each one, which keeps the work linear in the bank's size


def _squared_distances(rows: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    """Up to a constant per row."""
    return np.asarray(np.einsum("ij,ij->i", others, others) - 2 * rows @ others.T)


def find_links(rirs: NDArray[Any]) -> NDArray[np.int32]:
    """(entries, loudspeakers, taps) -> (entries, LINKS) indices, nearest first; -1 where there are too few."""
    count = len(rirs)
    features = rirs[:, :, : FEATURES // rirs.shape[1]].reshape(count, -1)
    pivots = features[np.random.default_rng(0).choice(count, -(-count // CELL), replace=False)]
    cells = np.concatenate(
        [_squared_distances(part, pivots).argmin(1) for part in np.array_split(features, len(pivots))]
    )
    order = _squared_distances(pivots, pivots).argsort(1)[:, :NEAR_CELLS]
    links = np.full((count, LINKS), -1, np.int32)
    for cell in np.unique(cells):
        members = np.flatnonzero(cells == cell)
        pool = np.flatnonzero(np.isin(cells, [cell, *order[cell]]))
        pool = pool[:: -(-len(pool) // (4 * CELL * NEAR_CELLS))]  # a bank of near copies is one huge cell
        candidates, kept = features[pool], min(LINKS, len(pool) - 1)
        for rows in np.array_split(members, -(-len(members) // CELL)):
            distances = _squared_distances(features[rows], candidates)
            distances[rows[:, None] == pool] = np.inf
            nearest = distances.argpartition(kept, 1)[:, :kept]
            ranks = np.take_along_axis(distances, nearest, 1).argsort(1)
            links[rows, :kept] = pool[np.take_along_axis(nearest, ranks, 1)]
    return links
