"""Revising a Kalman filter's prior afterwards, by observing that each weight is zero with some precision.

That takes as many updates of P as there are loudspeakers, so LANES bins at a time are copied to where they stay in the
nearest cache. `weights` and `uncertainty` are one partition's, laid out as in filter.py.
"""

from rtaec.dsp.maths.bands import BAND
from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, smaller, splat, store
from rtaec.jit.state import Array3, Vector, zeros


def new_tile(loudspeakers: int) -> Vector:
    """Scratch for P, w, and a column of P."""
    return zeros((loudspeakers**2 + 4 * loudspeakers) * LANES)


@kernel
def _observe(tile: Vector, count: int, before: float, after: float) -> None:
    row, w = count * LANES, count * count * LANES
    u, precision, wanted = w + 2 * row, splat(1 / after - 1 / before), splat(1 / after)
    for j in range(count):
        for i in range(count):  # u is column j of P
            low, high = min(i, j), max(i, j)
            store(tile, u + 2 * i * LANES, load(tile, low * row + high * LANES))
            store(tile, u + (2 * i + 1) * LANES, load(tile, high * row + low * LANES) * ((j > i) - (j < i)))
        diagonal = load(tile, j * (row + LANES))
        # Process noise may have taken P beyond the prior, and a wider prior must not raise it further.
        added = larger(precision, smaller(wanted - 1 / (diagonal + TINY), 0))
        shrink = added / (1 + added * diagonal)
        pull = larger(shrink, 0)  # a wider prior raises P alone: growing w could run away
        gr, gi = pull * load(tile, w + 2 * j * LANES), pull * load(tile, w + (2 * j + 1) * LANES)
        for i in range(count):
            at, own = 2 * i * LANES, i * (row + LANES)
            ur, ui = load(tile, u + at), load(tile, u + at + LANES)
            store(tile, w + at, load(tile, w + at) - (ur * gr - ui * gi))
            store(tile, w + at + LANES, load(tile, w + at + LANES) - (ur * gi + ui * gr))
            re, im = shrink * ur, shrink * ui
            store(tile, own, load(tile, own) - re * ur - im * ui)
            for n in range(1, count - i):
                vr, vi = load(tile, u + at + 2 * n * LANES), load(tile, u + at + (2 * n + 1) * LANES)
                store(tile, own + n * LANES, load(tile, own + n * LANES) - (re * vr + im * vi))
                store(tile, own + n * row, load(tile, own + n * row) - (im * vr - re * vi))


@kernel
def change_prior(weights: Array3, uncertainty: Array3, before: Vector, after: Vector, tile: Vector) -> None:
    """Make w and P what they would be had P started at `after` per band, and not at `before`."""
    count, bins = len(weights), weights.shape[2]
    entries = count * count
    for start in range(0, bins, LANES):
        at, band = min(start, bins - LANES), min(start // BAND, len(before) - 1)
        for n in range(entries):
            store(tile, n * LANES, load(uncertainty, n * bins + at))
        for n in range(2 * count):
            store(tile, (entries + n) * LANES, load(weights, n * bins + at))
        _observe(tile, count, before[band], after[band])
        if at == start:
            for n in range(entries):
                store(uncertainty, n * bins + at, load(tile, n * LANES))
            for n in range(2 * count):
                store(weights, n * bins + at, load(tile, (entries + n) * LANES))
        else:  # the last tile adds one bin
            for n in range(entries):
                uncertainty[n // count, n % count, -1] = tile[n * LANES + LANES - 1]
            for n in range(2 * count):
                weights[n // 2, n % 2, -1] = tile[(entries + n) * LANES + LANES - 1]
