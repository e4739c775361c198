"""Clock drift: measure the echo estimate's timing error, and steer the far end's delay to null it."""

import math

from rtaec.dsp.compiler import f32, kernel
from rtaec.dsp.far_end import FarEnd
from rtaec.dsp.filters import STEADY, Filters
from rtaec.dsp.state import State
from rtaec.dsp.vectors import TINY

LARGEST_DRIFT = 500e-6  # beyond the 300 ppm that is promised, so that the loop has room to settle
LIKELY_DRIFT = 100e-6  # standard deviation of the drift before it is measured
DRIFT_WANDER = 3e-6  # per square root of a second; lets the loop undo its early errors
TIMING_WANDER_S = 4e-6  # per square root of a second: what the filter itself absorbs of a timing error
TIMING_FLOOR_S = 2e-6  # no single block is trusted beyond this
WEIGHT = 1.0  # of a bin, over 1 / D: the frame is half empty, and successive blocks are correlated
EVIDENCE_MEMORY_S = 1.5  # a drift keeps the timing error's sign for at least this long
SIGNIFICANT = 3.0  # standard deviations of that mean error that start the correction
SURPRISING = 3.0  # and that, later, show that the measured drift is wrong
REOPENED_DRIFT = 20e-6  # its standard deviation is then raised to this
LAG_S = 0.5  # the filter is about this far behind the echo when the correction starts
LEAST_EVIDENCE_S = 0.2  # and the echo time needed first


class DriftLoop(State):
    """A Kalman filter on (timing error, drift). It rests until drift shows: interpolation is not free."""

    engaged: bool
    slope: float  # this block's regression over all microphones: error x derivative of the echo
    information: float  # and derivative x derivative, in 1 / samples^2
    evidence: float
    evidence_power: float
    evidence_s: float
    timing_variance: float  # samples^2
    covariance: float
    drift_variance: float
    rate: int
    block: int

    def __init__(self, rate: int, block: int) -> None:
        self.rate, self.block, self.drift_variance = rate, block, LIKELY_DRIFT**2


@kernel
def observe_timing(loop: DriftLoop, filters: Filters) -> None:
    """Regress the error on the echo estimate's derivative, weighted by the Kalman filter's 1 / D."""
    er, ei = filters.errors[STEADY, 0], filters.errors[STEADY, 1]
    noise, misfit = filters.steady.noise, filters.steady.misfit
    yr, yi = filters.echo[0], filters.echo[1]
    slope, information, spacing = f32(0), f32(0), f32(math.pi / (len(er) - 1))
    for k in range(len(er)):
        omega = f32(k) * spacing
        weight = f32(WEIGHT) * omega / (misfit[k] + f32(2) * noise[k])
        slope += weight * (er[k] * yi[k] - ei[k] * yr[k])
        information += weight * omega * (yr[k] * yr[k] + yi[k] * yi[k])
    loop.slope += slope
    loop.information += information


@kernel
def _shows_drift(loop: DriftLoop, deviations: float) -> bool:
    block_s = loop.block / loop.rate
    keep = math.exp(-block_s / EVIDENCE_MEMORY_S)
    surprise = loop.slope / math.sqrt(loop.information + TINY)
    surprise /= math.sqrt(1 + surprise * surprise)  # one wild block must not decide
    loop.evidence = keep * loop.evidence + surprise
    loop.evidence_power = keep * keep * loop.evidence_power + surprise * surprise + TINY
    loop.evidence_s += block_s
    return loop.evidence_s > LEAST_EVIDENCE_S and loop.evidence**2 > deviations**2 * loop.evidence_power


@kernel
def steer(loop: DriftLoop, far: FarEnd, longest: float) -> None:
    """Use up this block's observations, and move the delay on by one block."""
    if loop.information > 0 and _shows_drift(loop, SURPRISING if loop.engaged else SIGNIFICANT):
        if not loop.engaged:
            loop.timing_variance = (LIKELY_DRIFT * LAG_S * loop.rate) ** 2
        loop.engaged, loop.drift_variance = True, max(loop.drift_variance, REOPENED_DRIFT**2)
    if loop.information > 0 and loop.engaged:
        block, block_s = loop.block, loop.block / loop.rate
        loop.timing_variance += 2 * block * loop.covariance + block * block * loop.drift_variance
        loop.timing_variance += (TIMING_WANDER_S * loop.rate) ** 2 * block_s
        loop.covariance += block * loop.drift_variance
        loop.drift_variance = min(LIKELY_DRIFT**2, loop.drift_variance + DRIFT_WANDER**2 * block_s)
        total = loop.timing_variance + 1 / loop.information + (TIMING_FLOOR_S * loop.rate) ** 2
        late = loop.slope / loop.information
        timing_gain, drift_gain = loop.timing_variance / total, loop.covariance / total
        far.delay += timing_gain * late
        far.drift = min(LARGEST_DRIFT, max(-LARGEST_DRIFT, far.drift + drift_gain * late))
        loop.drift_variance = max(0.0, loop.drift_variance - drift_gain * loop.covariance)
        loop.covariance *= 1 - timing_gain
        loop.timing_variance *= 1 - timing_gain
    far.delay = min(longest, max(0.0, far.delay + far.drift * loop.block))
    loop.slope = loop.information = 0.0
