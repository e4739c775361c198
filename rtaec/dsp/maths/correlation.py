"""Correlating spectra, and shifting them by fractions of a sample."""

import math

from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, Vector

NEWTON_STEPS = 2  # from a parabola's estimate, two steps come within 0.001 samples of the peak


@kernel
def delay_spectrum(spectrum: Matrix, samples: float) -> None:
    """Delay a signal circularly."""
    re, im = spectrum[0], spectrum[1]
    angle = -math.pi * samples / (len(re) - 1)
    turn, phase = complex(math.cos(angle), math.sin(angle)), 1 + 0j
    for k in range(len(re)):
        value = complex(re[k], im[k]) * phase
        re[k], im[k] = value.real, value.imag
        phase *= turn


@kernel
def add_correlation(a: Matrix, b: Matrix, cross: Matrix) -> None:
    """cross += a conj(b). Its inverse transform peaks at the lag by which `a` follows `b`."""
    ar, ai, br, bi, re, im = a[0], a[1], b[0], b[1], cross[0], cross[1]
    for k in range(len(re)):
        re[k] += ar[k] * br[k] + ai[k] * bi[k]
        im[k] += ai[k] * br[k] - ar[k] * bi[k]


@kernel
def peak_lag(correlation: Vector, cross: Matrix, first: int, last: int) -> float:
    """The fractional lag in [first, last] at which a circular correlation is largest in size."""
    size, best = len(correlation), first
    for whole in range(first, last + 1):
        if abs(correlation[whole]) > abs(correlation[best]):
            best = whole
    left, top, right = correlation[best - 1], correlation[best], correlation[best + 1]
    bend = 2 * top - left - right
    lag = best + (0.5 * (right - left) / bend if bend * top > 0 else 0.0)
    re, im, spacing = cross[0], cross[1], 2 * math.pi / size
    for _ in range(NEWTON_STEPS):
        turn, phase = complex(math.cos(spacing * lag), math.sin(spacing * lag)), 1 + 0j
        slope = curve = 0.0
        for k in range(len(re)):
            value = complex(re[k], im[k]) * phase
            slope -= k * value.imag
            curve += k * k * value.real
            phase *= turn
        if curve * top > 0:
            lag += slope / (curve * spacing)
    return min(max(lag, best - 1.0), best + 1.0)
