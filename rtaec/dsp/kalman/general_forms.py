"""The Kalman update of one partition for any number of loudspeakers. `w`, `p`, `x` and `step` are as in filter.py.

A row has one bin more than whole LANES, so its last tile overlaps the one before. Results go to scratch that holds each
tile apart and aligned, (rows, tiles * LANES); what changes in place has its last tile read first and written last.
"""

from rtaec.dsp.maths.vectors import TINY, add_scaled, clear
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, load, splat, store
from rtaec.jit.state import Array3, Flat, Matrix, Vector

# Diagonal loading: the share of P's cross terms that is dropped in each block. Loudspeakers that play one signal make P
# singular, and rounding would then make it indefinite, upon which it grows without bound. This is some twenty times
# what an update can round away, and a tenth of the steady filter's process noise.
LOADING = 2e-6
LEAST_CROSS = TINY / 16  # where cross terms settle: clear of denormals, and all of a row together under the diagonal


@kernel
def _spread(rows: Flat, bins: int, tiles: Matrix) -> None:
    width = tiles.shape[1]
    for row in range(len(rows) // bins):
        for start in range(0, width, LANES):
            store(tiles, row * width + start, load(rows, row * bins + min(start, bins - LANES)))


@kernel
def propagate(w: Array3, p: Array3, power: Matrix, smoothing: float, forgetting: float, least: float) -> None:
    """P+ = A^2 P + (1 - A^2) Psi_W on the diagonal, after the update of Psi_W.

    The rest of P is only scaled, by A^2 - LOADING. The other two kernels do that as they go, to save a pass.
    """
    keep, fresh, lost, floor = f32(smoothing), f32(1 - smoothing), f32(forgetting), f32(least)
    for i in range(len(w)):
        wr, wi, smooth, diagonal = w[i, 0], w[i, 1], power[i], p[i, i]
        for k in range(len(diagonal)):
            value = keep * smooth[k] + fresh * (wr[k] * wr[k] + wi[k] * wi[k] + floor)
            smooth[k], diagonal[k] = value, diagonal[k] + lost * (value - diagonal[k])


@kernel
def aim(p: Array3, x: Array3, forgetting: float, scratch: Matrix, direction: Matrix, misfit: Vector) -> None:
    """direction = P+ X^H, and misfit += X P+ X^H."""
    count, bins, width = len(p), p.shape[2], scratch.shape[1]
    _spread(x, bins, scratch)
    clear(scratch[-1])
    kept = 1 - forgetting - LOADING
    for i in range(count):
        for start in range(0, width, LANES):
            at = min(start, bins - LANES)
            ur = ui = splat(0)
            for j in range(i):
                pr, pi = load(p, (j * count + i) * bins + at), load(p, (i * count + j) * bins + at)
                xr, xi = load(scratch, 2 * j * width + start), load(scratch, (2 * j + 1) * width + start)
                ur, ui = ur + (pr * xr - pi * xi), ui - (pi * xr + pr * xi)
            for j in range(i + 1, count):
                pr, pi = load(p, (i * count + j) * bins + at), load(p, (j * count + i) * bins + at)
                xr, xi = load(scratch, 2 * j * width + start), load(scratch, (2 * j + 1) * width + start)
                ur, ui = ur + (pr * xr + pi * xi), ui + (pi * xr - pr * xi)
            own, row, last = load(p, i * (count + 1) * bins + at), 2 * i * width + start, scratch.size - width + start
            xr, xi = load(scratch, row), load(scratch, row + width)
            ur, ui = kept * ur + own * xr, kept * ui - own * xi
            store(direction, row, ur)
            store(direction, row + width, ui)
            store(scratch, last, load(scratch, last) + xr * ur - xi * ui)
    add_scaled(misfit[:-1], scratch[-1], 1.0)
    misfit[-1] += scratch[-1, -1]


@kernel
def _subtract_product(re: Vector, im: Vector, kept: float, a: Matrix, b: Matrix) -> None:
    """(re, im) = kept (re, im) - a conj(b)"""
    width, last = a.shape[1], len(re) - LANES
    end_re, end_im = load(re, last), load(im, last)
    for start in range(0, width, LANES):
        at = min(start, last)
        old_re, old_im = (load(re, at), load(im, at)) if at < last else (end_re, end_im)
        ar, ai, br, bi = load(a, start), load(a, width + start), load(b, start), load(b, width + start)
        store(re, at, kept * old_re + LEAST_CROSS * (1 - kept) - (ar * br + ai * bi))
        store(im, at, kept * old_im + LEAST_CROSS * (1 - kept) - (ai * br - ar * bi))


@kernel
def correct(w: Array3, p: Array3, step: Matrix, forgetting: float, scratch: Matrix, direction: Matrix) -> None:
    """w += Lambda e and P = P+ - R / M Lambda X P+, where Lambda = direction / D."""
    bins, width, shrunk = p.shape[2], scratch.shape[1], scratch[-2:]
    for start in range(0, width, LANES):  # minus the conjugate of e / D
        store(scratch, start, 0 - load(step, min(start, bins - LANES)))
        store(scratch, width + start, load(step, bins + min(start, bins - LANES)))
    for i in range(len(p)):
        own, diagonal = direction[2 * i : 2 * i + 2], p[i, i]
        _subtract_product(w[i, 0], w[i, 1], 1.0, own, scratch[:2])
        end = load(diagonal, bins - LANES)
        for start in range(0, width, LANES):
            at = min(start, bins - LANES)
            ur, ui, shrink = load(own, start), load(own, width + start), load(step, 2 * bins + at)
            store(diagonal, at, (load(diagonal, at) if at == start else end) - shrink * ur * ur - shrink * ui * ui)
            store(shrunk, start, shrink * ur)
            store(shrunk, width + start, shrink * ui)
        for j in range(i + 1, len(p)):
            _subtract_product(p[i, j], p[j, i], 1 - forgetting - LOADING, shrunk, direction[2 * j : 2 * j + 2])
