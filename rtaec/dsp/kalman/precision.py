"""Revising a Kalman filter's prior afterwards, by observing that each weight is zero with some precision.

That takes as many updates of P as there are loudspeakers, so LANES bins at a time are copied to where they stay in the
nearest cache. `weights` and `uncertainty` are one partition's, laid out as in filter.py.
"""

from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, store
from rtaec.jit.state import Array3, Vector, zeros

LARGEST_OPENING = 0.5  # share of its precision that a bin can lose at once; at 1, P would be infinite


def new_tile(loudspeakers: int) -> Vector:
    """Scratch for P, w, a column of P, and the precision."""
    return zeros((loudspeakers**2 + 4 * loudspeakers + 1) * LANES)


@kernel
def _observe(tile: Vector, count: int) -> None:
    row, w = count * LANES, count * count * LANES
    u, precision = w + 2 * row, load(tile, w + 4 * row)
    for j in range(count):
        for i in range(count):  # u is column j of P
            low, high = min(i, j), max(i, j)
            store(tile, u + 2 * i * LANES, load(tile, low * row + high * LANES))
            store(tile, u + (2 * i + 1) * LANES, load(tile, high * row + low * LANES) * ((j > i) - (j < i)))
        diagonal = load(tile, j * (row + LANES))
        added = larger(precision, -LARGEST_OPENING / (diagonal + TINY))
        shrink = added / (1 + added * diagonal)
        pull = larger(shrink, 0)  # a wider prior raises P alone: growing w could run away
        gr, gi = pull * load(tile, w + 2 * j * LANES), pull * load(tile, w + (2 * j + 1) * LANES)
        for i in range(count):
            at, own = 2 * i * LANES, i * (row + LANES)
            ur, ui = load(tile, u + at), load(tile, u + at + LANES)
            store(tile, w + at, load(tile, w + at) - (ur * gr - ui * gi))
            store(tile, w + at + LANES, load(tile, w + at + LANES) - (ur * gi + ui * gr))
            re, im = shrink * ur, shrink * ui
            left = load(tile, own) - re * ur - im * ui
            store(tile, own, larger(left, 0 - left))
            for n in range(1, count - i):
                vr, vi = load(tile, u + at + 2 * n * LANES), load(tile, u + at + (2 * n + 1) * LANES)
                store(tile, own + n * LANES, load(tile, own + n * LANES) - (re * vr + im * vi))
                store(tile, own + n * row, load(tile, own + n * row) - (im * vr - re * vi))


@kernel
def observe_zero(weights: Array3, uncertainty: Array3, precision: Vector, tile: Vector) -> None:
    """Add `precision` per bin to the inverse of P."""
    count, bins = len(weights), len(precision)
    entries = count * count
    for start in range(0, bins, LANES):
        at = min(start, bins - LANES)
        store(tile, len(tile) - LANES, load(precision, at))
        for lane in range(start - at):  # these bins have had theirs
            tile[len(tile) - LANES + lane] = 0
        for n in range(entries):
            store(tile, n * LANES, load(uncertainty, n * bins + at))
        for n in range(2 * count):
            store(tile, (entries + n) * LANES, load(weights, n * bins + at))
        _observe(tile, count)
        for n in range(entries):
            store(uncertainty, n * bins + at, load(tile, n * LANES))
        for n in range(2 * count):
            store(weights, n * bins + at, load(tile, (entries + n) * LANES))
