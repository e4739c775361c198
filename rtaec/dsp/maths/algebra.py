"""Small dense linear algebra. BLAS is avoided, since its thread pool must not wake on the audio path."""

import math

from rtaec.dsp.maths.vectors import clear
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array4, Doubles, Doubles2, Matrix

TILE = 4  # rows per pass of `gram_rows`: eight sums and six rows fit sixteen vector registers


@kernel
def solve(matrix: Doubles2, values: Doubles, negligible: float) -> None:
    """Solve a symmetric system in place by Cholesky, from the lower triangle of its first len(values) rows.

    An unknown whose pivot is `negligible` depends on earlier ones, and is set to zero.
    """
    size = len(values)
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            other, total = matrix[j], row[j]
            for k in range(j):
                total -= row[k] * other[k]
            if j < i:
                row[j] = total * other[j]
            else:
                row[i] = 1 / math.sqrt(total) if total > negligible else 0.0  # kept inverted
        total = values[i]
        for k in range(i):
            total -= row[k] * values[k]
        values[i] = total * row[i]
    for i in range(size - 1, -1, -1):
        row = matrix[i]
        known = values[i] = values[i] * row[i]
        for k in range(i):
            values[k] -= row[k] * known


@kernel
def gram_rows(tile: Matrix, rows: Matrix, out: Doubles2) -> None:
    """out[i, j] = tile[i] . rows[j], for TILE rows against a multiple of two."""
    a, b, c, d = tile[0], tile[1], tile[2], tile[3]
    for j in range(0, len(rows), 2):
        u, v = rows[j], rows[j + 1]
        au = bu = cu = du = av = bv = cv = dv = f32(0)
        for k in range(len(u)):
            au, bu, cu, du = au + a[k] * u[k], bu + b[k] * u[k], cu + c[k] * u[k], du + d[k] * u[k]
            av, bv, cv, dv = av + a[k] * v[k], bv + b[k] * v[k], cv + c[k] * v[k], dv + d[k] * v[k]
        out[0, j], out[1, j], out[2, j], out[3, j] = au, bu, cu, du
        out[0, j + 1], out[1, j + 1], out[2, j + 1], out[3, j + 1] = av, bv, cv, dv


@kernel
def hermitian_times(matrices: Array4, vectors: Array4, out: Array4) -> None:
    """Multiply weights by a matrix per partition and bin, stored as `Kalman.uncertainty` is."""
    clear(out)
    for p in range(len(matrices)):
        for i in range(matrices.shape[1]):
            re, im = out[p, i, 0], out[p, i, 1]
            for j in range(matrices.shape[1]):
                mr, mi = matrices[p, min(i, j), max(i, j)], matrices[p, max(i, j), min(i, j)]
                vr, vi, sign = vectors[p, j, 0], vectors[p, j, 1], f32((i < j) - (i > j))
                for k in range(len(re)):
                    re[k] += mr[k] * vr[k] - sign * mi[k] * vi[k]
                    im[k] += mr[k] * vi[k] + sign * mi[k] * vr[k]
