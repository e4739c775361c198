"""Clock drift: measure the echo estimate's timing error, and say how the delay must move to null it."""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, State, Vector

LARGEST_DRIFT = 500e-6  # beyond the 300 ppm that is promised, so that the loop has room to settle
LIKELY_DRIFT = 100e-6  # standard deviation of the drift before it is measured
DRIFT_WANDER = 3e-6  # per square root of a second; lets the loop undo its early errors
TIMING_WANDER_S = 4e-6  # per square root of a second: what the filter itself absorbs of a timing error
TIMING_FLOOR_S = 2e-6  # no single block is trusted beyond this
USUAL_TAIL_S = 0.256  # a late echo shows a correction late, so a longer filter raises that floor, or the loop swings
HIGHEST_HZ = 8000.0  # speech has too little above this
SPAN_S = 0.032  # shorter blocks are pooled to this, because their errors are far from independent
EVIDENCE_MEMORY_S = 1.5  # a drift keeps the timing error's sign for at least this long
SIGNIFICANT = 3.0  # standard deviations of that mean error that start the correction
REOPENED_DRIFT = 20e-6  # if the error turns significant again, the drift's standard deviation is raised to this
LAG_S = 0.5  # the filter is about this far behind the echo when the correction starts
LEAST_EVIDENCE_S = 0.2  # echo time that is needed before the correction can start


class DriftLoop(State):
    """A Kalman filter on (timing error, drift). It rests until drift shows: interpolation is not free."""

    drift: float  # the result: samples by which the delay grows per sample
    engaged: bool
    slope: float  # this span's regression over all microphones: error x derivative of the echo
    information: float  # and derivative x derivative, in 1 / samples^2
    evidence: float
    evidence_power: float
    evidence_s: float
    timing_variance: float  # samples^2
    covariance: float
    drift_variance: float
    floor: float  # samples
    rate: int
    block: int
    turns: Matrix  # per bin: cos and sin of half its angular frequency, and (-1)^k
    span: int  # samples

    def __init__(self, rate: int, block: int, tail: int) -> None:
        self.floor = TIMING_FLOOR_S * rate * max(1.0, tail / rate / USUAL_TAIL_S) ** 3
        self.rate, self.block, self.drift_variance = rate, block, LIKELY_DRIFT**2
        half = np.linspace(0, np.pi / 2, block + 1)
        self.turns = f32([np.cos(half), np.sin(half), (-1) ** np.arange(block + 1)])
        self.span = block * max(1, round(SPAN_S * rate / block))


@kernel
def observe_timing(
    loop: DriftLoop, mic: Vector, error: Vector, error_spectrum: Matrix, echo: Matrix, noise: Vector, misfit: Vector
) -> None:
    """Regress the error on the echo estimate's derivative, weighted by the Kalman filter's 1 / D."""
    er, ei, yr, yi = error_spectrum[0], error_spectrum[1], echo[0], echo[1]
    slope = information = f32(0)
    # The frame's abrupt edges are no part of the derivative, and would drown it where the echo is weak.
    offset = mean(mic) - mean(error)
    first, last = f32(mic[0] - error[0] - offset), f32(mic[-1] - error[-1] - offset)
    cos, sin, flip = loop.turns[0], loop.turns[1], loop.turns[2]
    for k in range(min(len(er), int(HIGHEST_HZ * 2 * len(er) / loop.rate))):
        edges, weight = last - first * flip[k], f32(1) / (misfit[k] + f32(2) * noise[k])
        dr, di = cos[k] * edges - f32(2) * sin[k] * yi[k], sin[k] * (edges + f32(2) * yr[k])
        slope -= weight * (er[k] * dr + ei[k] * di)
        information += weight * (dr * dr + di * di)
    loop.slope += slope
    loop.information += information


@kernel
def _shows_drift(loop: DriftLoop) -> bool:
    span_s = loop.span / loop.rate
    keep = math.exp(-span_s / EVIDENCE_MEMORY_S)
    surprise = loop.slope / math.sqrt(loop.information + TINY)
    surprise /= math.sqrt(1 + surprise * surprise)  # one wild block must not decide
    loop.evidence = keep * loop.evidence + surprise
    loop.evidence_power = keep * keep * loop.evidence_power + surprise * surprise + TINY
    loop.evidence_s += span_s
    return loop.evidence_s > LEAST_EVIDENCE_S and loop.evidence**2 > SIGNIFICANT**2 * loop.evidence_power


@kernel
def _update(loop: DriftLoop) -> float:
    span, span_s = loop.span, loop.span / loop.rate
    loop.timing_variance += 2 * span * loop.covariance + span * span * loop.drift_variance
    loop.timing_variance += (TIMING_WANDER_S * loop.rate) ** 2 * span_s
    loop.covariance += span * loop.drift_variance
    loop.drift_variance = min(LIKELY_DRIFT**2, loop.drift_variance + DRIFT_WANDER**2 * span_s)
    total = loop.timing_variance + 1 / loop.information + loop.floor**2
    late = loop.slope / loop.information
    timing_gain, drift_gain = loop.timing_variance / total, loop.covariance / total
    loop.drift = min(LARGEST_DRIFT, max(-LARGEST_DRIFT, loop.drift + drift_gain * late))
    loop.drift_variance = max(0.0, loop.drift_variance - drift_gain * loop.covariance)
    loop.covariance *= 1 - timing_gain
    loop.timing_variance *= 1 - timing_gain
    return timing_gain * late


@kernel
def engage(loop: DriftLoop, drift: float) -> None:
    """Start at a drift that has been measured before, and at a delay that is about right."""
    loop.engaged, loop.drift, loop.drift_variance = True, drift, REOPENED_DRIFT**2
    loop.timing_variance = (LIKELY_DRIFT * LAG_S * loop.rate) ** 2


@kernel
def disengage(loop: DriftLoop) -> None:
    """The delay cannot follow, so the timing error would stay, and wind the drift up to its limit."""
    loop.engaged, loop.drift, loop.drift_variance = False, 0.0, LIKELY_DRIFT**2
    loop.covariance = loop.evidence = loop.evidence_power = loop.evidence_s = 0.0


@kernel
def timing_step(loop: DriftLoop, now: int) -> float:
    """Call once per block. The samples by which the delay should grow now, besides its `drift`."""
    if now % loop.span or loop.information == 0:
        return 0.0
    if _shows_drift(loop):
        if not loop.engaged:
            loop.timing_variance = (LIKELY_DRIFT * LAG_S * loop.rate) ** 2
        loop.engaged, loop.drift_variance = True, max(loop.drift_variance, REOPENED_DRIFT**2)
    step = _update(loop) if loop.engaged else 0.0
    loop.slope = loop.information = 0.0
    return step
