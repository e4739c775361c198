"""The bins that the suppressor judges, and two scales of overlapping bands over them.

A frame lasts 32 ms at every rate, so its first BINS bins always reach to about 8 kHz.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.jit.kernels import kernel
from rtaec.jit.memory import frozen
from rtaec.jit.simd import LANES, TILE, load, load_one, splat, store, total
from rtaec.jit.state import Flat, Indices, Matrix, State, Vector, aligned

BINS = 256
FINE, COARSE = 48, 16  # bands
FINE_STEP, COARSE_STEP = 2, 4  # bins between the lowest bands; further up they are in a constant ratio
ROWS = 4  # that `transform` takes at once


@functools.cache
def triangles(bands: int) -> NDArray[Any]:
    """(bands, BINS): each band's share of each bin. A bin's shares sum to one."""
    step, low, high = FINE_STEP if bands == FINE else COARSE_STEP, 0.0, 1.0
    while high - low > 1e-6:  # find the ratio that ends on the last bin
        growth, centres = (low + high) / 2, [step / 2]
        while len(centres) < bands:
            centres.append(centres[-1] + max(step, growth * centres[-1]))
        low, high = (growth, high) if centres[-1] < BINS - 1 else (low, growth)
    return np.stack([np.interp(np.arange(BINS), centres, row) for row in np.eye(bands)]).astype(np.float32)


class Banded(State):
    """A matrix (inputs, outputs) without its zeros, in strips of LANES outputs."""

    weights: Matrix  # (entries, LANES)
    first: Indices  # per strip: its first input
    stop: Indices  # and the input after its last

    def __init__(self, matrix: NDArray[Any]) -> None:
        strips = np.split(matrix, matrix.shape[1] // LANES, axis=1)
        used = [np.flatnonzero(strip.any(1)) for strip in strips]
        self.first, self.stop = np.array([[rows[0] for rows in used], [rows[-1] + 1 for rows in used]], np.int64)
        self.weights = aligned(np.concatenate([s[a:b] for s, a, b in zip(strips, self.first, self.stop, strict=True)]))


class Pooling(State):
    """From bins to each band's weighted mean."""

    weights: Matrix  # (entries, LANES): each band's, over whole vectors of bins
    first: Indices  # per band: the first of those bins
    stop: Indices  # and the one after the last

    def __init__(self, bands: int) -> None:
        means = triangles(bands) / triangles(bands).sum(1, keepdims=True)
        widths = -(-np.count_nonzero(means, 1) // LANES) * LANES
        self.first = np.minimum((means > 0).argmax(1), BINS - widths).astype(np.int64)
        self.stop = self.first + widths
        rows = [row[first:stop] for row, first, stop in zip(means, self.first, self.stop, strict=True)]
        self.weights = aligned(np.concatenate(rows).reshape(-1, LANES))


@functools.cache
def pooling(bands: int) -> Pooling:
    return frozen(Pooling(bands))


@functools.cache
def spreading(bands: int) -> Banded:
    """From bands to bins, by linear interpolation."""
    return frozen(Banded(triangles(bands)))


@kernel
def pool(bands: Pooling, source: Flat, out: Flat) -> None:
    """Fill each row of `out` from that row of BINS values in `source`."""
    weights, first, stop = bands.weights, bands.first, bands.stop
    for row in range(len(out) // len(first)):
        entry = 0
        for band in range(len(first)):
            sums = splat(0)
            for at in range(row * BINS + first[band], row * BINS + stop[band], LANES):
                sums, entry = sums + load(weights, entry) * load(source, at), entry + LANES
            out[row * len(first) + band] = total(sums)


@kernel
def transform(matrix: Banded, source: Matrix, out: Matrix) -> None:
    """out = source @ matrix, for as many rows as `out` has: a multiple of ROWS."""
    weights, inputs, outputs = matrix.weights, source.shape[1], out.shape[1]
    for row in range(0, len(out), ROWS):
        entry = 0
        for strip in range(len(matrix.first)):
            a = b = c = d = splat(0)
            for at in range(row * inputs + matrix.first[strip], row * inputs + matrix.stop[strip]):
                weight, entry = load(weights, entry), entry + LANES
                a, b = a + weight * load_one(source, at), b + weight * load_one(source, at + inputs)
                c, d = c + weight * load_one(source, at + 2 * inputs), d + weight * load_one(source, at + 3 * inputs)
            to = row * outputs + strip * LANES
            store(out, to, a)
            store(out, to + outputs, b)
            store(out, to + 2 * outputs, c)
            store(out, to + 3 * outputs, d)


@kernel
def product(vector: Vector, matrix: Matrix, out: Vector) -> None:
    """out = vector @ matrix, whose width is a multiple of TILE."""
    width = matrix.shape[1]
    for column in range(0, width, TILE):
        a = b = c = d = splat(0)
        for row in range(len(matrix)):
            value, at = load_one(vector, row), row * width + column
            a, b = a + value * load(matrix, at), b + value * load(matrix, at + LANES)
            c, d = c + value * load(matrix, at + 2 * LANES), d + value * load(matrix, at + 3 * LANES)
        store(out, column, a)
        store(out, column + LANES, b)
        store(out, column + 2 * LANES, c)
        store(out, column + 3 * LANES, d)
