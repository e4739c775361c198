"""What the network sees of one frame. No feature depends on an absolute level.

Any change here, or in the stages that feed it, needs new weights and a new FEATURES_VERSION.
"""

import math

from rtaec.dsp.maths.vectors import TINY, copy
from rtaec.dsp.suppress.envelope_delay import EnvelopeDelay, compare_envelopes
from rtaec.dsp.suppress.far_frames import FarFrames, prolong
from rtaec.dsp.suppress.in_step import STEP_FEATURES, InStep, compare_steps
from rtaec.dsp.suppress.matching import LAGS, Matching, match, take_played
from rtaec.dsp.suppress.noise import NoiseFloor
from rtaec.dsp.suppress.phases import Phases, compare_phases
from rtaec.dsp.suppress.pitch import HEARD_BINS, PITCH_BANDS, describe_pitch
from rtaec.dsp.suppress.residual import Residual, estimate_residual, learn_residual
from rtaec.dsp.suppress.running_power import RunningPower, follow
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE, Pooling, pool, pooling
from rtaec.dsp.suppress.spectra import (
    CROSS,
    ECHO,
    ERROR,
    FINE_ROWS,
    LATE,
    LIKE_COMB,
    LIKE_ECHO,
    LIMIT,
    MIC,
    MISFIT,
    NOISE,
    PLAYED,
    POWER_ROWS,
    RESIDUAL,
    RIPPLE,
    VOICE,
)
from rtaec.dsp.suppress.terms import Terms, make_terms
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, larger, load, log2, smaller, sqrt, store
from rtaec.jit.state import Flat, Matrix, State, Vector, filled, zeros

FEATURES_VERSION = 4
FEATURES = 6 * FINE + 20 * COARSE + PITCH_BANDS + HEARD_BINS + STEP_FEATURES
LEAST_RATIO = 2.0**-24  # a power is told apart down to 72 dB under its signal's level
LOG_CENTRE, LOG_SCALE = -7.0, 0.2  # octaves of power, and features per octave: that range then fits LIMIT
PLAYED_MEMORY_S = 0.04  # the far end's power is prolonged by this, as a small room would
LATE_MEMORY_S = 0.06  # decay time of the echo beyond the filter's tail: only rooms that ring this long have much
COHERENCE_MEMORY_S = 0.08  # a few frames, so that a talker's chance correlation averages out
YOUNG_S = 1.0  # the stream's age is told up to about this


class Situation(State):
    """What the linear canceller tells the suppressor about one block."""

    held: bool  # an echo has been found
    following: bool  # and has been cancelled well
    recently_lost: bool  # one has lately been lost
    returned: bool  # the far end repeats the user just now, and has no echo that a filter cancels
    awaited: bool  # a reply has been queued, and it is not known yet when it sounds
    clipped: bool
    patched: bool  # silence has lately been filled in for lost audio, and says nothing of the room's noise
    residual: float  # the linear output's recent share of the microphone's power
    gain_error: float
    far_gain: float  # the echo's expected power over the far end's
    delay: float  # of the echo's onset, in samples


class Features(State):
    values: Vector  # the result
    powers: Matrix  # (POWER_ROWS, BINS)
    fine: Matrix  # the same in bands
    coarse: Matrix
    smooth: Matrix  # (3, COARSE): recent means of ERROR, ECHO and CROSS
    level: RunningPower  # the microphone's
    envelopes: EnvelopeDelay
    residual: Residual
    terms: Terms
    phases: Phases
    matching: Matching
    in_step: InStep
    fine_pool: Pooling
    coarse_pool: Pooling
    lag: float  # frames by which the far end is taken to precede its echo
    hop: int
    hop_s: float
    step_s: float  # between two runs of the network
    age_s: float
    keep_played: float
    keep_late: float
    keep_smooth: float

    def __init__(self, far: FarFrames, rate: int, step_s: float) -> None:
        hop_s = self.hop_s = far.framing.hop / rate
        self.values, self.powers = zeros(FEATURES), filled(TINY, POWER_ROWS, BINS)
        self.fine, self.coarse, self.smooth = zeros(FINE_ROWS, FINE), zeros(POWER_ROWS, COARSE), zeros(3, COARSE)
        self.level, self.envelopes = RunningPower(hop_s), EnvelopeDelay(far.longest - int(far.tail), hop_s)
        self.residual, self.terms, self.phases = Residual(hop_s), Terms(hop_s), Phases(hop_s)
        self.matching, self.in_step = Matching(step_s), InStep(step_s)
        self.fine_pool, self.coarse_pool = pooling(FINE), pooling(COARSE)
        self.hop, self.step_s = far.framing.hop, step_s
        self.keep_played, self.keep_late, self.keep_smooth = (
            math.exp(-hop_s / s) for s in (PLAYED_MEMORY_S, LATE_MEMORY_S, COHERENCE_MEMORY_S)
        )


@kernel
def _take_powers(powers: Matrix, error: Matrix, echo: Matrix) -> None:
    er, ei, yr, yi = error[0], error[1], echo[0], echo[1]
    left, estimated, heard, cross = powers[ERROR], powers[ECHO], powers[MIC], powers[CROSS]
    for k in range(min(BINS, len(er))):
        left[k], estimated[k] = er[k] * er[k] + ei[k] * ei[k] + f32(TINY), yr[k] * yr[k] + yi[k] * yi[k] + f32(TINY)
    for k in range(min(BINS, len(er))):
        re, im = er[k] + yr[k], ei[k] + yi[k]
        heard[k], cross[k] = re * re + im * im + f32(TINY), er[k] * yr[k] + ei[k] * yi[k]


@kernel
def observe(
    state: Features, error: Matrix, echo: Matrix, misfit: Vector, floor: NoiseFloor,
    far: FarFrames, frame: int, situation: Situation,
) -> None:  # fmt: skip
    """Take in the spectra of the linear output and the echo estimate in the frame of this number."""
    powers, coarse, smooth, keep = state.powers, state.coarse, state.smooth, state.keep_smooth
    _take_powers(powers, error, echo)
    copy(misfit, powers[MISFIT])
    copy(floor.power[:BINS], powers[NOISE])
    follow(state.level, powers[MIC])
    state.lag = situation.delay / state.hop if situation.held else state.envelopes.lag
    prolong(far, frame, state.lag, state.keep_played, powers[PLAYED])
    prolong(far, frame, state.lag + far.tail, state.keep_late, powers[LATE])
    estimate_residual(state.residual, powers, situation.far_gain, situation.clipped)
    compare_phases(state.phases, error, echo, powers, state.terms.values)
    make_terms(state.terms, powers, floor.trust)
    pool(state.coarse_pool, powers, coarse)
    learn_residual(state.residual, coarse)
    compare_envelopes(
        state.envelopes, coarse[MIC], state.level.power, far.bands[frame % len(far.bands)], far.level.power
    )
    for row, source in enumerate((ERROR, ECHO, CROSS)):
        store(
            smooth, row * COARSE, keep * load(smooth, row * COARSE) + (1 - keep) * load(coarse, source * COARSE) + TINY
        )
    state.age_s += state.hop_s


@kernel
def _put_logs(out: Vector, at: int, powers: Flat, level: float) -> int:
    for k in range(0, len(powers), LANES):
        store(out, at + k, LOG_SCALE * (log2(load(powers, k) * (1 / level) + LEAST_RATIO) - LOG_CENTRE))
    return at + len(powers)


@kernel
def _put_situation(state: Features, far: FarFrames, situation: Situation, out: Vector) -> None:
    envelopes, likeness, level = state.envelopes, state.envelopes.likeness, state.level.power
    out[0], out[1], out[2], out[3] = situation.held, situation.following, situation.recently_lost, situation.awaited
    out[4], out[5] = situation.clipped, 2 * situation.gain_error
    out[6] = 1 + LOG_SCALE * math.log2(situation.residual + LEAST_RATIO)
    out[7] = LOG_SCALE * math.log2(situation.far_gain * far.level.power / level + LEAST_RATIO)
    out[8], out[9] = 4 * likeness[envelopes.lag], 4 * likeness[min(int(state.lag + 0.5), len(likeness) - 1)]
    out[10] = LOG_SCALE * math.log2(envelopes.far_energy + 1)
    out[11] = LOG_SCALE * math.log2(abs(envelopes.lag - state.lag) * state.hop_s / PLAYED_MEMORY_S + 1)
    out[12] = 1 + math.log2(state.step_s / PLAYED_MEMORY_S)
    out[13], out[14] = 2 * math.exp(-state.age_s / YOUNG_S), 2 * math.exp(-10 * state.age_s / YOUNG_S)
    out[15] = 2 * state.residual.outliers


@kernel
def _put_match(state: Features, far: FarFrames, frame: int, held: bool, out: Vector) -> None:
    """The lags that are tried start at zero, unless the echo is known to be far later."""
    every, ring, matching, powers = int(state.step_s / state.hop_s + 0.5), len(far.bands), state.matching, state.powers
    known, quarter = int(min(max(state.lag, 0.0), far.longest) / every + 0.5), LAGS // 4
    first = max(0, known // quarter - 2) * quarter * held
    take_played(matching, far.powers[(frame - first * every) % ring], far.level.power)
    match(matching, state.terms.values[RIPPLE], powers[ERROR], powers[NOISE], min(known - first, LAGS - 1), held, out)
    lag = min((first + matching.best[1]) * every, far.longest)
    _put_logs(out, COARSE, far.bands[(frame - lag) % ring], far.level.power)


@kernel
def describe(state: Features, far: FarFrames, frame: int, situation: Situation) -> None:
    """Fill `values` for the frame that was last observed."""
    out, fine, coarse, smooth, ring = state.values, state.fine, state.coarse, state.smooth, len(far.bands)
    level, far_level = state.level.power, far.level.power
    pool(state.fine_pool, state.powers, fine)
    at = 0
    for row in (ERROR, ECHO, VOICE, RESIDUAL, PLAYED):
        at = _put_logs(out, at, fine[row], far_level if row == PLAYED else level)
    for k in range(0, FINE, LANES):
        store(out, at + k, 2 * LOG_SCALE * (log2(load(fine, ERROR * FINE + k)) - log2(load(fine, MIC * FINE + k))))
    at = _put_logs(out, at + FINE, coarse[NOISE : MISFIT + 1], level)
    at = _put_logs(out, at, coarse[LATE], far_level)
    at = _put_logs(out, at, far.held[frame % ring], far_level)
    at = _put_logs(out, at, far.bands[(frame - min(state.envelopes.lag, far.longest)) % ring], far_level)
    size = sqrt(load(coarse, ERROR * COARSE)) * sqrt(load(coarse, ECHO * COARSE)) + LEAST_RATIO * level
    store(out, at, 2 * load(coarse, CROSS * COARSE) / size)
    size = sqrt(load(smooth, 0)) * sqrt(load(smooth, COARSE)) + LEAST_RATIO * level
    store(out, at + COARSE, 2 * load(smooth, 2 * COARSE) / size)
    copy(coarse[LIKE_ECHO:LIKE_COMB], out[at + 2 * COARSE :])
    at += (2 + LIKE_COMB - LIKE_ECHO) * COARSE
    _put_situation(state, far, situation, out[at:])
    copy(coarse[LIKE_COMB:], out[at + COARSE :])
    at += (1 + POWER_ROWS - LIKE_COMB) * COARSE
    describe_pitch(state.terms.pitch, out[at:])
    copy(state.terms.pitch.evidence, out[at + PITCH_BANDS :])
    _put_match(state, far, frame, situation.held, out[at + PITCH_BANDS + HEARD_BINS :])
    at = FEATURES - STEP_FEATURES
    compare_steps(state.in_step, coarse[ERROR], level, coarse[PLAYED], state.residual.bass, far_level, out[at:])
    for k in range(0, FEATURES, LANES):
        store(out, k, larger(smaller(load(out, k), LIMIT), -LIMIT))
