"""The beam's weights: a multichannel Wiener filter, scaled to keep the voice's power in every bin.

With V the voice's covariance, R the rest's and e the reference microphone's unit vector,

    w = (V + R)^-1 V e,    times    sqrt(e^H V e / w^H V w).

Both have diagonal loading. V has full rank, so w = e wherever R is small beside it or has its shape.
"""

from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, splat, sqrt, store
from rtaec.jit.state import Array3, Array4, Matrix, State, zeros

LOADING = 3e-4  # share of each input's power; it keeps equal microphones' covariance far above float32's rounding
LEAST_LOADING = 1e6 * TINY  # for a silent input: far above what a covariance gathers from TINY
LARGEST_SCALE = 1e5  # of that factor: beyond the ratio of R to V where there is no voice at all


class BeamWeights(State):
    values: Array3  # (inputs, 2, bins)
    factor: Array3  # scratch: L of L L^H = V + R in LANES bins, laid out as a covariance, its diagonal inverted
    solution: Array3  # scratch: (inputs, 2, LANES)

    def __init__(self, inputs: int, bins: int) -> None:
        self.values, self.factor, self.solution = (
            zeros(inputs, 2, bins),
            zeros(inputs, inputs, LANES),
            zeros(inputs, 2, LANES),
        )


@kernel
def _factorise(voice: Array3, rest: Array3, factor: Array3) -> None:
    """By Cholesky. No pivot is less than its loading, unless by rounding."""
    size = len(voice)
    for i in range(size):
        own = i * (size + 1) * LANES
        pivot = load(voice, own) + load(rest, own)
        loading = LOADING * pivot + LEAST_LOADING
        for j in range(i):
            re, im = (i * size + j) * LANES, (j * size + i) * LANES
            sr, si = load(voice, re) + load(rest, re), load(voice, im) + load(rest, im)
            for n in range(j):
                ar, ai = load(factor, (i * size + n) * LANES), load(factor, (n * size + i) * LANES)
                br, bi = load(factor, (j * size + n) * LANES), load(factor, (n * size + j) * LANES)
                sr, si = sr - (ar * br + ai * bi), si - (ai * br - ar * bi)
            inverse = load(factor, j * (size + 1) * LANES)
            sr, si = sr * inverse, si * inverse
            store(factor, re, sr)
            store(factor, im, si)
            pivot -= sr * sr + si * si
        store(factor, own, 1 / sqrt(larger(pivot, 0) + loading))


@kernel
def _substitute(voice: Array3, reference: int, factor: Array3, solution: Array3) -> None:
    """Solve L L^H w = V e, forwards and then backwards."""
    size = len(voice)
    for i in range(size):
        low, high = min(i, reference), max(i, reference)
        zr, zi = load(voice, (high * size + low) * LANES), load(voice, (low * size + high) * LANES)
        zi *= (i > reference) - (i < reference)
        if i == reference:
            zr += LOADING * zr + LEAST_LOADING
        for n in range(i):
            ar, ai = load(factor, (i * size + n) * LANES), load(factor, (n * size + i) * LANES)
            br, bi = load(solution, 2 * n * LANES), load(solution, (2 * n + 1) * LANES)
            zr, zi = zr - (ar * br - ai * bi), zi - (ar * bi + ai * br)
        inverse = load(factor, i * (size + 1) * LANES)
        store(solution, 2 * i * LANES, zr * inverse)
        store(solution, (2 * i + 1) * LANES, zi * inverse)
    for i in range(size - 1, -1, -1):
        zr, zi = load(solution, 2 * i * LANES), load(solution, (2 * i + 1) * LANES)
        for n in range(i + 1, size):
            ar, ai = load(factor, (n * size + i) * LANES), load(factor, (i * size + n) * LANES)
            br, bi = load(solution, 2 * n * LANES), load(solution, (2 * n + 1) * LANES)
            zr, zi = zr - (ar * br + ai * bi), zi - (ar * bi - ai * br)
        inverse = load(factor, i * (size + 1) * LANES)
        store(solution, 2 * i * LANES, zr * inverse)
        store(solution, (2 * i + 1) * LANES, zi * inverse)


@kernel
def _keep_voice(voice: Array3, reference: int, solution: Array3, values: Array3, k: int) -> None:
    """Scale the solution into `values`, from bin `k` on."""
    size, bins, passed = len(voice), values.shape[2], splat(0)
    for i in range(size):
        ar, ai = load(solution, 2 * i * LANES), load(solution, (2 * i + 1) * LANES)
        passed += (ar * ar + ai * ai) * (load(voice, i * (size + 1) * LANES) + LEAST_LOADING)
        for j in range(i):
            br, bi = load(solution, 2 * j * LANES), load(solution, (2 * j + 1) * LANES)
            vr, vi = load(voice, (i * size + j) * LANES), load(voice, (j * size + i) * LANES)
            passed += 2 * ((ar * br + ai * bi) * vr - (ar * bi - ai * br) * vi)
    heard = load(voice, reference * (size + 1) * LANES) + LEAST_LOADING
    gain = sqrt(heard / larger(passed, heard / LARGEST_SCALE**2))
    for row in range(2 * size):
        store(values, row * bins + k, gain * load(solution, row * LANES))


@kernel
def solve_weights(weights: BeamWeights, voice: Array4, rest: Array4, reference: int) -> None:
    for strip in range(len(voice)):
        _factorise(voice[strip], rest[strip], weights.factor)
        _substitute(voice[strip], reference, weights.factor, weights.solution)
        _keep_voice(voice[strip], reference, weights.solution, weights.values, strip * LANES)


@kernel
def apply_weights(weights: BeamWeights, inputs: Array3, spectrum: Matrix) -> None:
    """spectrum = w^H y, but for its last bin."""
    values, bins = weights.values, inputs.shape[2]
    for k in range(0, bins, LANES):
        re = im = splat(0)
        for at in range(k, inputs.size, 2 * bins):
            wr, wi, yr, yi = load(values, at), load(values, at + bins), load(inputs, at), load(inputs, at + bins)
            re, im = re + wr * yr + wi * yi, im + wr * yi - wi * yr
        store(spectrum, k, re)
        store(spectrum, bins + 1 + k, im)
