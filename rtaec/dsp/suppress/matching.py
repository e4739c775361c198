"""Whether the linear output has the fine structure of anything that the far end has lately played, at whatever lag.

Envelopes and filters take a second to find an echo that has moved or only just begun. Harmonics tell in a few frames.
"""

import math

from rtaec.dsp.maths.vectors import TINY, dot
from rtaec.dsp.suppress.scales import BINS, product
from rtaec.dsp.suppress.terms import ripple_of
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, TILE, load, store
from rtaec.jit.state import Indices, Matrix, State, Vector, zeros

LAGS = TILE  # steps of the network: half a second to a second
MATCHED_BINS = 128  # up to 4 kHz
MEMORIES_S = (0.03, 0.1, 0.4)  # a frame or two, a syllable, a word
OVER_NOISE = 4.0  # a bin of the linear output counts half at this many times the floor
FAINT = 1e-3  # and one of the far end at this share of its level
LEAST_LENGTH = 2.0  # added to a ripple's length, so that one of a few faint bins matches nothing
LEAST_WEIGHT = 0.1  # of recent frames, under which the scores fade
SCORE_SCALE = 4.0  # features per unit of correlation
LIKELY_LAGS = 20  # around that of an echo which is held, or else from zero: fewer chances of a false match
PER_MEMORY = 5  # features


class Matching(State):
    played: Matrix  # (MATCHED_BINS, LAGS): a ring of the far end's ripples, each of about unit length
    count: int
    sums: Matrix  # (memories, LAGS): recent weighted means of the correlation at each lag
    weights: Vector  # and of that weight
    best: Indices  # per memory: the lag with the highest
    keep: Vector
    ripple: Vector  # scratch
    logs: Vector
    by_slot: Vector
    by_lag: Vector

    def __init__(self, step_s: float) -> None:
        self.played, self.sums = zeros(MATCHED_BINS, LAGS), zeros(len(MEMORIES_S), LAGS)
        self.weights, self.keep = zeros(len(MEMORIES_S)), f32([math.exp(-step_s / each) for each in MEMORIES_S])
        self.best, self.by_slot, self.by_lag = zeros(len(MEMORIES_S)).astype("i8"), zeros(LAGS), zeros(LAGS)
        self.ripple, self.logs = zeros(BINS), zeros(BINS + 2 * LANES)


@kernel
def take_played(state: Matching, powers: Vector, level: float) -> None:
    """The far end's frame that is to have lag zero."""
    ripple = state.ripple
    ripple_of(state.logs, powers, ripple)
    for k in range(0, MATCHED_BINS, LANES):
        store(ripple, k, load(ripple, k) * (load(powers, k) / (load(powers, k) + FAINT * level)))
    state.count += 1
    scale, slot = f32(1 / math.sqrt(dot(ripple[:MATCHED_BINS], ripple) + LEAST_LENGTH**2)), state.count % LAGS
    for k in range(MATCHED_BINS):
        state.played[k, slot] = scale * ripple[k]


@kernel
def match(
    state: Matching, ripple: Vector, error: Vector, noise: Vector, known_lag: int, held: bool, out: Vector
) -> None:
    """Fill PER_MEMORY features for each memory, and one more, from the linear output's ripple and power."""
    heard, by_lag = state.ripple, state.by_lag
    for k in range(0, MATCHED_BINS, LANES):
        store(heard, k, load(ripple, k) * (load(error, k) / (load(error, k) + OVER_NOISE * load(noise, k))))
    length = math.sqrt(dot(heard[:MATCHED_BINS], heard) + TINY)
    weight = length**2 / (length**2 + 4 * LEAST_LENGTH**2)
    nearest = min(max(0, known_lag - LIKELY_LAGS // 2), LAGS - LIKELY_LAGS) * held
    product(heard, state.played, state.by_slot)
    for lag in range(LAGS):
        by_lag[lag] = state.by_slot[(state.count - lag) % LAGS] * f32(weight / (length + LEAST_LENGTH)) + f32(TINY)
    for row in range(len(state.sums)):
        sums, keep, last, best = state.sums[row], state.keep[row], state.best[row], 0
        for at in range(0, LAGS, LANES):
            store(sums, at, keep * load(sums, at) + (1 - keep) * load(by_lag, at))
        for lag in range(LAGS):
            best = lag if sums[lag] > sums[best] else best
        likely = sums[nearest]
        for lag in range(nearest, nearest + LIKELY_LAGS):
            likely = max(likely, sums[lag])
        state.best[row], state.weights[row] = best, keep * state.weights[row] + (1 - keep) * weight + TINY
        scale, at = SCORE_SCALE / (state.weights[row] + LEAST_WEIGHT * (1 - keep)), row * PER_MEMORY
        out[at], out[at + 1], out[at + 2] = scale * sums[best], scale * likely, scale * sums[known_lag]
        out[at + 3], out[at + 4] = 1 / (1 + (best - last) ** 2), SCORE_SCALE * by_lag[last]
    out[len(state.sums) * PER_MEMORY] = math.log2(1 + state.best[1]) / 3
