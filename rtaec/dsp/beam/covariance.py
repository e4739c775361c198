"""A running covariance matrix in each bin."""

from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, load, store
from rtaec.jit.state import Array3, Array4, Vector, zeros


def new_covariance(inputs: int, bins: int) -> Array4:
    """(bins / LANES, inputs, inputs, LANES). For i > j, y_i y_j* is [i, j] + 1j * [j, i]."""
    return zeros(bins // LANES, inputs, inputs, LANES)


@kernel
def accumulate(covariance: Array4, keep: float, inputs: Array3, weights: Vector) -> None:
    """covariance = keep * covariance + weights * y y^H, for `inputs` y of the shape (inputs, 2, bins)."""
    size, bins = len(inputs), inputs.shape[2]
    for k in range(0, bins, LANES):
        weight, strip = load(weights, k), k * size * size
        for i in range(size):
            yr, yi, own = load(inputs, 2 * i * bins + k), load(inputs, (2 * i + 1) * bins + k), i * (size + 1) * LANES
            ar, ai = weight * yr, weight * yi
            store(covariance, strip + own, keep * load(covariance, strip + own) + ar * yr + ai * yi + TINY)
            for j in range(i):
                br, bi = load(inputs, 2 * j * bins + k), load(inputs, (2 * j + 1) * bins + k)
                re, im = strip + (i * size + j) * LANES, strip + (j * size + i) * LANES
                store(covariance, re, keep * load(covariance, re) + ar * br + ai * bi + TINY)
                store(covariance, im, keep * load(covariance, im) + ai * br - ar * bi + TINY)
