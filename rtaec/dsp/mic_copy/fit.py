"""Fitting far end = gains x microphones, delayed by one lag, + anything else.

The fit is by least squares, with each band of each frame weighted by the inverse of its residual's power. So the
moments at which the far end holds nothing but the copy count a thousand times as much as the rest.
"""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, add_scaled, clear, copy
from rtaec.dsp.mic_copy.faders import Faders, solve_faders
from rtaec.dsp.mic_copy.frames import BAND_BINS, BANDS, BINS, LOWEST_BIN, Frames, band_product
from rtaec.jit.kernels import entry, f32, kernel
from rtaec.jit.state import Array3, Doubles, Doubles2, Matrix, State, zeros

WEIGHT_FLOOR = 1e-3  # of a band's power: a smaller residual earns no more weight
LARGEST_GAIN = 1e6  # room for floats in 16-bit units beside floats within 1


class Fit(State):
    lag: float
    gains: Matrix  # (loudspeakers, microphones)
    gram: Doubles2  # (microphones, microphones): the normal equations of the gains,
    cross: Doubles2  # (loudspeakers, microphones): their right sides,
    curvature: float  # and the weight of the lag

    def __init__(self, loudspeakers: int, microphones: int) -> None:
        self.gains, self.cross = zeros(loudspeakers, microphones), np.zeros((loudspeakers, microphones))
        self.gram = np.zeros((microphones, microphones))


class Residual(State):
    """What a fit leaves of one frame, and the scratch to refine it."""

    mics: Array3  # (microphones, 2, BINS), delayed by the lag's fraction
    bins: Matrix  # (2, BINS)
    far: Doubles  # per band, of all channels together: the power of the far end,
    left: Doubles  # and of the residual,
    slopes: Doubles  # how that grows with the lag,
    curvatures: Doubles  # and how its slope does
    weights: Doubles
    faders: Faders

    def __init__(self, microphones: int) -> None:
        self.mics, self.bins, self.faders = zeros(microphones, 2, BINS), zeros(2, BINS), Faders(microphones)
        self.far, self.left, self.slopes, self.curvatures, self.weights = np.zeros((5, BANDS))


@kernel
def _delay(frames: Frames, fraction: float, mics: Array3) -> None:
    """By up to a sample. Each bin is turned through the tangent of half its angle, whose series vectorises."""
    half_angle = f32(-math.pi * min(max(fraction, -1.0), 1.0) / len(frames.window))
    for m in range(len(mics)):
        given_re, given_im, re, im = frames.mic_bins[m, 0], frames.mic_bins[m, 1], mics[m, 0], mics[m, 1]
        for k in range(BINS):
            x = half_angle * f32(LOWEST_BIN + k)
            tangent = x * (f32(1) + x * x * (f32(1 / 3) + x * x * f32(2 / 15)))
            by = f32(2) / (f32(1) + tangent * tangent)
            cos, sin, real, imaginary = by - f32(1), by * tangent, given_re[k], given_im[k]
            re[k], im[k] = real * cos - imaginary * sin, real * sin + imaginary * cos


@kernel
def apply(fit: Fit, frames: Frames, residual: Residual) -> None:
    """Subtract the fit's copy from the aligned frames."""
    _delay(frames, fit.lag - frames.lag, residual.mics)
    for band in range(BANDS):
        residual.far[band] = residual.left[band] = TINY
        residual.slopes[band] = residual.curvatures[band] = 0.0
    for channel in range(len(fit.gains)):
        far, copied = frames.far_bins[channel], residual.bins
        clear(copied)
        for m in range(len(residual.mics)):
            add_scaled(copied, residual.mics[m], fit.gains[channel, m])
        for band in range(BANDS):
            first, power, left, slope, curvature = band * BAND_BINS, f32(0), f32(0), f32(0), f32(0)
            fr, fi, cr, ci = far[0, first:], far[1, first:], copied[0, first:], copied[1, first:]
            for k in range(BAND_BINS):
                frequency = f32(LOWEST_BIN + first + k)
                power += fr[k] * fr[k] + fi[k] * fi[k]
                left += (fr[k] - cr[k]) * (fr[k] - cr[k]) + (fi[k] - ci[k]) * (fi[k] - ci[k])
                slope += frequency * (fi[k] * cr[k] - fr[k] * ci[k])
                curvature += frequency * frequency * (cr[k] * cr[k] + ci[k] * ci[k])
            residual.far[band] += power
            residual.left[band] += left
            residual.slopes[band] += slope
            residual.curvatures[band] += curvature


@kernel
def saving_db(residual: Residual, floor: float) -> float:
    """The far end over the residual: the mean over the bands, in each of which `floor` of the far end stays."""
    total = 0.0
    for band in range(BANDS):
        total -= 10 * math.log10(residual.left[band] / residual.far[band] + floor)
    return total / BANDS


@kernel
def weighted_product(weights: Doubles, a: Matrix, b: Matrix) -> float:
    total = 0.0
    for band in range(BANDS):
        total += weights[band] * band_product(a, b, band)
    return total


@kernel
def refine(fit: Fit, frames: Frames, residual: Residual, forgotten: float) -> None:
    """After `apply`, take one step. Earlier steps lose that share of their weight, but no more than this one brings."""
    mics, weights, slope, curvature = residual.mics, residual.weights, 0.0, TINY
    for band in range(BANDS):
        weights[band] = 1 / (residual.left[band] + WEIGHT_FLOOR * residual.far[band])
        slope += weights[band] * residual.slopes[band]
        curvature += weights[band] * residual.curvatures[band]
    keep = max(1 - forgotten, 1 - curvature / (fit.curvature + TINY)) if forgotten < 1 else 0.0
    fit.curvature = keep * fit.curvature + curvature
    fit.lag -= slope / fit.curvature * len(frames.window) / (2 * math.pi)
    for m in range(len(mics)):
        for other in range(m + 1):
            fit.gram[m, other] = keep * fit.gram[m, other] + weighted_product(weights, mics[m], mics[other])
    for channel in range(len(fit.gains)):
        cross = fit.cross[channel]
        for m in range(len(mics)):
            cross[m] = keep * cross[m] + weighted_product(weights, frames.far_bins[channel], mics[m])
        solve_faders(residual.faders, fit.gram, cross)
        for m in range(len(mics)):
            fit.gains[channel, m] = min(max(residual.faders.gains[m], -LARGEST_GAIN), LARGEST_GAIN)


@entry
def take_over(source: Fit, target: Fit) -> None:
    target.lag, target.curvature = source.lag, source.curvature
    copy(source.gains, target.gains)
    for m in range(len(source.gram)):
        for other in range(m + 1):
            target.gram[m, other] = source.gram[m, other]
        for channel in range(len(source.cross)):
            target.cross[channel, m] = source.cross[channel, m]
