"""The Kalman update of one partition for one and two loudspeakers, each half fused into one loop.

They compute what general_forms.py does, for Psi_W = |w|^2 with no smoothing, and keep
P X^H in registers. `w`, `x`, `p` and `step` are laid out as in filter.py.
"""

from rtaec.dsp.kalman.general_forms import LEAST_CROSS, LOADING
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Matrix, Vector


@kernel
def aim_one(w: Array3, p: Array3, x: Array3, forgetting: float, least: float, misfit: Vector) -> None:
    wr, wi, xr, xi, variance, lost, floor = w[0, 0], w[0, 1], x[0, 0], x[0, 1], p[0, 0], f32(forgetting), f32(least)
    for k in range(len(misfit)):
        value = variance[k] + lost * (wr[k] * wr[k] + wi[k] * wi[k] + floor - variance[k])
        variance[k], misfit[k] = value, misfit[k] + value * (xr[k] * xr[k] + xi[k] * xi[k])


@kernel
def correct_one(w: Array3, p: Array3, x: Array3, step: Matrix) -> None:
    wr, wi, xr, xi, variance, gr, gi, shrink = w[0, 0], w[0, 1], x[0, 0], x[0, 1], p[0, 0], step[0], step[1], step[2]
    for k in range(len(gr)):
        ur, ui, er, ei = variance[k] * xr[k], -variance[k] * xi[k], gr[k], gi[k]
        variance[k] = variance[k] - shrink[k] * ur * ur - shrink[k] * ui * ui
        wr[k] += ur * er - ui * ei
        wi[k] += ur * ei + ui * er


@kernel
def aim_two(w: Array3, p: Array3, x: Array3, forgetting: float, least: float, misfit: Vector) -> None:
    aim_one(w, p, x, forgetting, least, misfit)
    wr, wi, second, cross_r, cross_i = w[1, 0], w[1, 1], p[1, 1], p[0, 1], p[1, 0]
    lost, floor = f32(forgetting), f32(least)
    kept, least_cross = f32(1 - forgetting - LOADING), f32(forgetting * LEAST_CROSS)
    ar, ai, br, bi = x[0, 0], x[0, 1], x[1, 0], x[1, 1]
    for k in range(len(misfit)):
        value = second[k] + lost * (wr[k] * wr[k] + wi[k] * wi[k] + floor - second[k])
        pr, pi = kept * cross_r[k] + least_cross, kept * cross_i[k] + least_cross
        shared = pr * (ar[k] * br[k] + ai[k] * bi[k]) - pi * (ai[k] * br[k] - ar[k] * bi[k])
        misfit[k] += value * (br[k] * br[k] + bi[k] * bi[k]) + f32(2) * shared
        second[k], cross_r[k], cross_i[k] = value, pr, pi


@kernel
def correct_two(w: Array3, p: Array3, x: Array3, step: Matrix) -> None:
    first_r, first_i, second_r, second_i = w[0, 0], w[0, 1], w[1, 0], w[1, 1]
    first, second, cross_r, cross_i = p[0, 0], p[1, 1], p[0, 1], p[1, 0]
    ar, ai, br, bi, gr, gi, shrink = x[0, 0], x[0, 1], x[1, 0], x[1, 1], step[0], step[1], step[2]
    for k in range(len(gr)):
        pa, pb, pr, pi, er, ei, share = first[k], second[k], cross_r[k], cross_i[k], gr[k], gi[k], shrink[k]
        ur, ui = pa * ar[k] + pr * br[k] + pi * bi[k], pi * br[k] - pa * ai[k] - pr * bi[k]
        vr, vi = pb * br[k] + pr * ar[k] - pi * ai[k], -pi * ar[k] - pb * bi[k] - pr * ai[k]
        first_r[k] += ur * er - ui * ei
        first_i[k] += ur * ei + ui * er
        second_r[k] += vr * er - vi * ei
        second_i[k] += vr * ei + vi * er
        sr, si = share * ur, share * ui
        first[k], second[k] = pa - sr * ur - si * ui, pb - share * vr * vr - share * vi * vi
        cross_r[k], cross_i[k] = pr - (sr * vr + si * vi), pi - (si * vr - sr * vi)
