"""Real FFTs. A spectrum is (2, bins): real parts, then imaginary parts, so that loops vectorise.

A signal's even and odd samples make one complex signal of half the size, laid out in rows of LANES. The columns are
transformed, all at once, then turned by twiddle factors and transposed, and then the former rows are. So every step
works on whole vectors, which makes it several times as fast on our short frames as pocketfft.
"""

import functools
import math

from rtaec.dsp.maths.butterflies import ROW, Passes, run_passes
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.memory import frozen
from rtaec.jit.simd import LANES, evens, first_zipped, load, odds, reverse, second_zipped, store, transpose
from rtaec.jit.state import Array3, Flat, Matrix, State, Vector, zeros
from rtaec.jit.tables import computed

MULTIPLE = 2 * LANES  # of which every size must be one
FASTEST = (1, 3, 9)  # odd factors for a size that may be a little larger: a 5 has no butterfly of its own


def fast_size(least: float, odd_factors: tuple[int, ...] = (1, 3, 5, 9, 15, 25, 45)) -> int:
    """The smallest length of at least `least` samples that transforms quickly."""
    sizes = (MULTIPLE * odd << shift for odd in odd_factors for shift in range(24))
    return min(size for size in sizes if size >= least)


@entry
def _fill_turns(turns: Flat) -> None:
    """Like all complex values here, they are in rows: LANES real parts, then their imaginary parts."""
    for row in range(len(turns) // ROW):
        for lane in range(LANES):
            angle = -4 * math.pi * (row * lane) / len(turns)
            turns[row * ROW + lane], turns[row * ROW + LANES + lane] = math.cos(angle), math.sin(angle)


@entry
def _fill_joins(joins: Flat) -> None:
    for row in range(len(joins) // ROW):
        for lane in range(LANES):
            angle = -2 * math.pi * (row * LANES + lane) / len(joins)
            joins[row * ROW + lane], joins[row * ROW + LANES + lane] = math.cos(angle) / 2, math.sin(angle) / 2


class Plan(State):
    """Never written, so all transforms of one size share it."""

    columns: Passes
    rows: Passes
    turns: Vector
    joins: Vector  # exp(-2 pi i k / size) / 2, which joins the even and odd samples' spectra

    def __init__(self, size: int) -> None:
        assert size % MULTIPLE == 0
        rows = size // MULTIPLE
        self.columns, self.rows = Passes(rows, 1), Passes(LANES, -(-rows // LANES))
        self.turns, self.joins = computed(_fill_turns, size), computed(_fill_joins, size)


@functools.lru_cache(64)
def _plan(size: int) -> Plan:
    return frozen(Plan(size))


class Fft(State):
    """Unnormalised forward transforms, as numpy.fft.rfft, of any number of signals."""

    time: Matrix  # (rows, size) for callers to use as scratch
    plan: Plan
    work: Matrix  # two buffers that the passes alternate between
    turned: Vector  # its rows past the signal's stay zero
    halves: Matrix  # (2, size / 2 + LANES): the complex signal's spectrum

    def __init__(self, size: int, rows: int) -> None:
        self.time, self.plan = zeros(rows, size), _plan(size)
        padded = self.plan.rows.width * LANES * ROW
        self.work, self.turned, self.halves = zeros(2, padded), zeros(padded), zeros(2, size // 2 + LANES)


@kernel
def _transform(fft: Fft) -> None:
    """From the rows in work[0] to `halves`."""
    plan, work, turned, halves = fft.plan, fft.work, fft.turned, fft.halves
    turns, width, rows = plan.turns, plan.rows.width, len(plan.turns) // ROW
    done = run_passes(plan.columns, work) * work.shape[1]
    for at in range(0, len(turns), ROW):
        re, im, cos, sin = (
            load(work, done + at),
            load(work, done + at + LANES),
            load(turns, at),
            load(turns, at + LANES),
        )
        store(turned, at, re * cos - im * sin)
        store(turned, at + LANES, re * sin + im * cos)
    for part in range(2 * width):
        tile, side = part >> 1, (part & 1) * LANES
        transpose(turned, tile * LANES * ROW + side, ROW, work, tile * ROW + side, width * ROW)
    at = run_passes(plan.rows, work) * work.shape[1]
    for row in range(LANES):  # in this order each row overwrites the padding of the one before
        for to in range(row * rows, row * rows + rows, LANES):
            store(halves, to, load(work, at))
            store(halves, halves.shape[1] + to, load(work, at + LANES))
            at += ROW


@kernel
def forward(fft: Fft, time: Matrix, spectra: Array3) -> None:
    """(rows, size) -> (rows, 2, bins)."""
    work, halves, joins, size = fft.work, fft.halves, fft.plan.joins, time.shape[1]
    half, imaginary = size // 2, halves.shape[1]
    for row in range(len(time)):
        for at in range(0, size, ROW):
            first, second = load(time, row * size + at), load(time, row * size + at + LANES)
            store(work, at, evens(first, second))
            store(work, at + LANES, odds(first, second))
        _transform(fft)
        halves[0, half], halves[1, half], start = halves[0, 0], halves[1, 0], row * (size + 2)
        for k in range(0, half, LANES):
            mirror, cos, sin = half - k - LANES + 1, load(joins, 2 * k), load(joins, 2 * k + LANES)
            ar, ai = load(halves, k), load(halves, imaginary + k)
            br, bi = reverse(load(halves, mirror)), reverse(load(halves, imaginary + mirror))
            store(spectra, start + k, 0.5 * (ar + br) + cos * (ai + bi) + sin * (ar - br))
            store(spectra, start + half + 1 + k, 0.5 * (ai - bi) + sin * (ai + bi) - cos * (ar - br))
        spectra[row, 0, half], spectra[row, 1, half] = halves[0, 0] - halves[1, 0], 0


@kernel
def inverse(fft: Fft, spectra: Array3, time: Matrix) -> None:
    """(rows, 2, bins) -> (rows, size). With real and imaginary parts exchanged, the forward transform serves."""
    work, halves, joins, size = fft.work, fft.halves, fft.plan.joins, time.shape[1]
    half, imaginary, scale = size // 2, halves.shape[1], 2 / size
    for row in range(len(time)):
        start = row * (size + 2)
        for k in range(0, half, LANES):
            mirror, cos, sin = start + half - k - LANES + 1, load(joins, 2 * k), load(joins, 2 * k + LANES)
            ar, ai = load(spectra, start + k), load(spectra, start + half + 1 + k)
            br, bi = reverse(load(spectra, mirror)), reverse(load(spectra, half + 1 + mirror))
            store(work, 2 * k, 0.5 * (ai - bi) + sin * (ai + bi) + cos * (ar - br))
            store(work, 2 * k + LANES, 0.5 * (ar + br) - cos * (ai + bi) + sin * (ar - br))
        lowest, highest = spectra[row, 0, 0], spectra[row, 0, half]  # both are real by definition
        work[0, 0], work[0, LANES] = 0.5 * (lowest - highest), 0.5 * (lowest + highest)
        _transform(fft)
        for k in range(0, half, LANES):
            odd, even = scale * load(halves, k), scale * load(halves, imaginary + k)
            store(time, row * size + 2 * k, first_zipped(even, odd))
            store(time, row * size + 2 * k + LANES, second_zipped(even, odd))
