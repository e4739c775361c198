"""A complex FFT of any length on many columns at once, in Stockham's self-sorting passes."""

import numpy as np

from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, load, load_one, store
from rtaec.jit.state import Indices, Matrix, State, Vector

ROW = 2 * LANES  # values of a row: real parts, then imaginary parts
SINE = 3**0.5 / 2  # of a third of a turn


class Passes(State):
    radices: Indices
    roots: Vector  # cos and sin of -2 pi k / length, in turn
    width: int  # rows side by side in each element

    def __init__(self, length: int, width: int) -> None:
        radices, left = list[int](), length
        for radix in (4, *range(2, length + 1)):
            while left % radix == 0:
                radices, left = [*radices, radix], left // radix
        self.radices, self.width = np.array(radices, np.int64), width
        self.roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64).view(np.float32)


@kernel
def _by_four(source: Vector, out: Vector, roots: Vector, done: int, span: int) -> None:
    """`done` is the product of the earlier passes' radices, and `span` the values that share their twiddle factors."""
    groups = len(roots) // (8 * done)
    apart = groups * span
    for group in range(groups):
        root = 2 * group * done
        c1, s1, c2, s2 = (
            load_one(roots, root),
            load_one(roots, root + 1),
            load_one(roots, 2 * root),
            load_one(roots, 2 * root + 1),
        )
        c3, s3 = load_one(roots, 3 * root), load_one(roots, 3 * root + 1)
        for at in range(group * span, group * span + span, ROW):
            # Each input is read twice, since all of them at once would not fit AVX2's registers.
            b, c, d, to = at + apart, at + 2 * apart, at + 3 * apart, at + 3 * group * span
            ar, ai = load(source, at) + load(source, c), load(source, at + LANES) + load(source, c + LANES)
            br, bi = load(source, b) + load(source, d), load(source, b + LANES) + load(source, d + LANES)
            store(out, to, ar + br)
            store(out, to + LANES, ai + bi)
            store(out, to + 2 * span, (ar - br) * c2 - (ai - bi) * s2)
            store(out, to + 2 * span + LANES, (ar - br) * s2 + (ai - bi) * c2)
            cr, ci = load(source, at) - load(source, c), load(source, at + LANES) - load(source, c + LANES)
            dr, di = load(source, b + LANES) - load(source, d + LANES), load(source, d) - load(source, b)
            store(out, to + span, (cr + dr) * c1 - (ci + di) * s1)
            store(out, to + span + LANES, (cr + dr) * s1 + (ci + di) * c1)
            store(out, to + 3 * span, (cr - dr) * c3 - (ci - di) * s3)
            store(out, to + 3 * span + LANES, (cr - dr) * s3 + (ci - di) * c3)


@kernel
def _by_two(source: Vector, out: Vector, roots: Vector, done: int, span: int) -> None:
    groups = len(roots) // (4 * done)
    apart = groups * span
    for group in range(groups):
        cos, sin = load_one(roots, 2 * group * done), load_one(roots, 2 * group * done + 1)
        for at in range(group * span, group * span + span, ROW):
            ar, ai, br, bi = (
                load(source, at),
                load(source, at + LANES),
                load(source, at + apart),
                load(source, at + apart + LANES),
            )
            to = at + group * span
            store(out, to, ar + br)
            store(out, to + LANES, ai + bi)
            store(out, to + span, (ar - br) * cos - (ai - bi) * sin)
            store(out, to + span + LANES, (ar - br) * sin + (ai - bi) * cos)


@kernel
def _by_three(source: Vector, out: Vector, roots: Vector, done: int, span: int) -> None:
    groups = len(roots) // (6 * done)
    apart = groups * span
    for group in range(groups):
        root = 2 * group * done
        c1, s1 = load_one(roots, root), load_one(roots, root + 1)
        c2, s2 = load_one(roots, 2 * root), load_one(roots, 2 * root + 1)
        for at in range(group * span, group * span + span, ROW):
            b, c, to = at + apart, at + 2 * apart, at + 2 * group * span
            sr, si = load(source, b) + load(source, c), load(source, b + LANES) + load(source, c + LANES)
            dr, di = load(source, b + LANES) - load(source, c + LANES), load(source, c) - load(source, b)
            store(out, to, load(source, at) + sr)
            store(out, to + LANES, load(source, at + LANES) + si)
            ar, ai, dr, di = load(source, at) - 0.5 * sr, load(source, at + LANES) - 0.5 * si, SINE * dr, SINE * di
            store(out, to + span, (ar + dr) * c1 - (ai + di) * s1)
            store(out, to + span + LANES, (ar + dr) * s1 + (ai + di) * c1)
            store(out, to + 2 * span, (ar - dr) * c2 - (ai - di) * s2)
            store(out, to + 2 * span + LANES, (ar - dr) * s2 + (ai - di) * c2)


@kernel
def _by_any(source: Vector, out: Vector, roots: Vector, done: int, span: int, radix: int) -> None:
    groups = len(roots) // (2 * radix * done)
    for group in range(groups):
        for output in range(radix):
            cos, sin = load_one(roots, 2 * group * done * output), load_one(roots, 2 * group * done * output + 1)
            for at in range(group * span, group * span + span, ROW):
                re, im, root = load(source, at), load(source, at + LANES), 0
                for number in range(1, radix):
                    other = at + number * groups * span
                    root += 2 * output * groups * done
                    root -= len(roots) if root >= len(roots) else 0
                    xr, xi, c, s = (
                        load(source, other),
                        load(source, other + LANES),
                        load_one(roots, root),
                        load_one(roots, root + 1),
                    )
                    re, im = re + xr * c - xi * s, im + xr * s + xi * c
                to = at + ((radix - 1) * group + output) * span
                store(out, to, re * cos - im * sin)
                store(out, to + LANES, re * sin + im * cos)


@kernel
def run_passes(passes: Passes, work: Matrix) -> int:
    """Transform work[0], and return which row of `work` holds the result."""
    side, done = 0, 1
    for radix in passes.radices:
        source, out, span = work[side], work[1 - side], done * passes.width * ROW
        if radix == 4:
            _by_four(source, out, passes.roots, done, span)
        elif radix == 2:
            _by_two(source, out, passes.roots, done, span)
        elif radix == 3:
            _by_three(source, out, passes.roots, done, span)
        else:
            _by_any(source, out, passes.roots, done, span, radix)
        side, done = 1 - side, done * radix
    return side
