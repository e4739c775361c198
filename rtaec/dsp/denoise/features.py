"""What the denoiser's network sees of a frame. All are ratios, so a soft voice looks just like a loud one."""

import math

from rtaec.dsp.denoise.scale import POINTS, pool_bins
from rtaec.dsp.maths.vectors import TINY, copy, mean
from rtaec.dsp.suppress.noise import NoiseFloor, track
from rtaec.dsp.suppress.pitch import COMB_BINS, DOUBT, HEARD_BINS, PITCH_BANDS, Pitch, describe_pitch, follow_pitch
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import LIMIT
from rtaec.dsp.suppress.terms import RATIO_SCALE, ripple_of
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, log2, smaller, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

FEATURES_VERSION = 1

# Per point: its power over
LEVEL = 0  # the stream's lasting level,
RISE = 1  # its own in the last few frames,
CONTRAST = 2  # its own geometric mean,
SNR = 3  # and the noise floor.
COMB = 4  # And from -1 between the harmonics of the pitch to 1 on them
POINT_FEATURES = 5
# Of the whole frame: the salience of each pitch, the length of a step, and how young the stream is.
STEP, YOUTH = PITCH_BANDS, PITCH_BANDS + 1
FRAME_FEATURES = PITCH_BANDS + LANES  # the rest are zero

LEVEL_MEMORY_S, CONTRAST_MEMORY_S, RISE_MEMORY_S = 2.0, 0.6, 0.03  # a phrase, a word, and two frames or so
RANGE = 1e-7  # of the level is added to each power, so that an empty band looks the same however it was emptied
LEVEL_SCALE, LEVEL_OFFSET = 0.2, 1.0  # per octave, and then added: most points lie far under the level
USUAL_STEP_S = 0.016


class Features(State):
    points: Matrix  # the result: (POINT_FEATURES, POINTS)
    frame: Vector  # and FRAME_FEATURES
    power: Vector  # per point
    recent: Vector
    mean_log: Vector
    floor: NoiseFloor
    pitch: Pitch
    ripple: Vector  # scratch: per bin
    logs: Vector
    comb: Vector
    level: float
    steps: int  # that were not digital silence
    step_s: float

    def __init__(self, step_s: float) -> None:
        self.points, self.frame, self.step_s = zeros(POINT_FEATURES, POINTS), zeros(FRAME_FEATURES), step_s
        self.power, self.recent, self.mean_log = zeros(POINTS), filled(TINY, POINTS), zeros(POINTS)
        self.floor, self.pitch = NoiseFloor(POINTS, step_s), Pitch(step_s)
        self.ripple, self.logs, self.comb = zeros(BINS), zeros(BINS + 2 * LANES), zeros(COMB_BINS)
        self.frame[STEP] = math.log2(step_s / USUAL_STEP_S)


@kernel
def _pace(state: Features, memory_s: float) -> float:
    """The newest step's share of a running mean, which at first is the plain mean."""
    return max(1 / state.steps, 1 - math.exp(-state.step_s / memory_s))


@kernel
def _compare_powers(state: Features) -> None:
    points, least, log_level = state.points, RANGE * state.level + TINY, math.log2(state.level + TINY)
    rise_pace, contrast_pace = _pace(state, RISE_MEMORY_S), _pace(state, CONTRAST_MEMORY_S)
    for k in range(0, POINTS, LANES):
        power, recent, mean_log = load(state.power, k), load(state.recent, k), load(state.mean_log, k)
        log_power = log2(power + least)
        mean_log += contrast_pace * (log_power - mean_log)
        store(points, LEVEL * POINTS + k, LEVEL_SCALE * (log_power - log_level) + LEVEL_OFFSET)
        store(points, RISE * POINTS + k, RATIO_SCALE * (log_power - log2(recent + least)))
        store(points, CONTRAST * POINTS + k, RATIO_SCALE * (log_power - mean_log))
        store(points, SNR * POINTS + k, RATIO_SCALE * (log_power - log2(load(state.floor.power, k) + least)))
        store(state.recent, k, (1 - rise_pace) * recent + rise_pace * power)
        store(state.mean_log, k, mean_log)
    for k in range(0, COMB * POINTS, LANES):
        store(points, k, larger(smaller(load(points, k), LIMIT), -LIMIT))


@kernel
def _find_harmonics(state: Features, power: Vector) -> None:
    """Up to HEARD_BINS a point is a bin."""
    ripple_of(state.logs, power, state.ripple)
    for k in range(0, HEARD_BINS, LANES):
        heard, ripple = load(power, k), larger(smaller(load(state.ripple, k), LIMIT), -LIMIT)
        store(state.pitch.evidence, k, ripple * (heard / (heard + DOUBT * load(state.floor.power, k))))
    follow_pitch(state.pitch, state.comb)
    copy(state.comb[:HEARD_BINS], state.points[COMB])
    describe_pitch(state.pitch, state.frame)


@kernel
def describe_frame(state: Features, power: Vector) -> bool:
    """Of BINS positive powers. False for digital silence, which is a gap in the stream and changes nothing."""
    pool_bins(power, state.power)
    heard = mean(state.power)
    if heard < 2 * TINY:
        return False
    state.steps += 1
    state.level += _pace(state, LEVEL_MEMORY_S) * (heard - state.level)
    track(state.floor, state.power)
    _compare_powers(state)
    _find_harmonics(state, power)
    state.frame[YOUTH] = math.exp(-min(LIMIT, state.steps * state.step_s / CONTRAST_MEMORY_S))
    return True
