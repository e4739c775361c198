"""Automatic gain control: one slow gain for all microphones that brings the voice to a level, then a limiter."""

import math

from rtaec.dsp.maths.vectors import TINY, variance
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

GAIN_RANGE_DB = (-20.0, 30.0)  # more would only bring up the room's noise
SYLLABLE_S = 0.2  # the power is averaged over this first
MEMORY_S = 4.0  # of talk, over which its amplitude is averaged: a sentence or two
WORD_S = 0.4  # of talk, over which its level in dB is averaged as well, which falls as quickly as it rises,
NEW_TALKER_DB = 9.0  # and if the two are this far apart, the longer mean is another talker's and is dropped
PAUSE_SHARE = 0.01  # of a syllable's power: a block under this is a pause, though the utterance goes on
LIKELY = 0.5  # probability of words that is needed as well, since `talking` outlasts an utterance
PACE_DB_PER_S = 1.0  # the gain moves no faster than this, which keeps a sentence's dynamics,
FAR_DB, FAR_S = 3.0, 0.5  # but whatever it is off beyond the first is made up in about the second: a new talker
CEILING = 0.89  # -1 dBFS, which leaves room for a resampler or a codec behind it
LEAVING_DB_PER_S = 100.0  # at which the gain returns to 0 dB when it is turned off: soon, and yet without a click
ATTACK_S, RELEASE_S = 0.001, 0.1  # in which the limiter's gain changes by a factor of e


class GainControl(State):
    target_db: float  # NaN while it is turned off
    gain_db: float
    limit: float  # the limiter's gain, at most one
    power: float  # over a syllable
    amplitude: float  # the voice's
    weight: float  # blocks behind that mean
    word_db: float
    gains: Vector  # scratch, per sample
    block_s: float
    attack: float  # factors per sample
    release: float

    def __init__(self, target_dbfs: float, block: int, rate: int) -> None:
        self.target_db, self.limit, self.gains, self.block_s = target_dbfs, 1.0, zeros(block), block / rate
        self.attack, self.release = (math.exp(1 / rate / seconds) for seconds in (ATTACK_S, RELEASE_S))


@kernel
def aim_at(state: GainControl, target_dbfs: float) -> None:
    """NaN turns it off."""
    state.target_db = target_dbfs


@kernel
def _learn(state: GainControl, out: Matrix, talking: bool) -> None:
    power = TINY
    for m in range(len(out)):
        power += variance(out[m]) / len(out)
    state.power += (power - state.power) * min(1.0, state.block_s / SYLLABLE_S)
    if talking and power > PAUSE_SHARE * state.power:
        state.weight = min(state.weight + 1, MEMORY_S / state.block_s)
        state.amplitude += (math.sqrt(state.power) - state.amplitude) / state.weight
        word_weight = min(state.weight, WORD_S / state.block_s)
        state.word_db += (10 * math.log10(state.power) - state.word_db) / word_weight
        if abs(state.word_db - 20 * math.log10(state.amplitude)) > NEW_TALKER_DB:
            state.amplitude, state.weight = 10 ** (state.word_db / 20), 1.0
        wanted_db = min(GAIN_RANGE_DB[1], max(GAIN_RANGE_DB[0], state.target_db - 20 * math.log10(state.amplitude)))
        off_db = wanted_db - state.gain_db
        step_db = state.block_s * (PACE_DB_PER_S + max(0.0, abs(off_db) - FAR_DB) / FAR_S)
        state.gain_db += min(step_db, max(-step_db, off_db))


@kernel
def _limit(state: GainControl, out: Matrix, ceiling: float) -> None:
    """It looks ahead only within the block, and so adds no latency."""
    gains, allowed = state.gains, 1.0
    for i in range(len(gains) - 1, -1, -1):
        allowed = min(1.0, allowed * state.attack)
        for m in range(len(out)):
            allowed = min(allowed, ceiling / (abs(out[m, i]) + TINY))
        gains[i] = allowed
    for i in range(len(gains)):
        state.limit = min(gains[i], state.limit * state.release)
        for m in range(len(out)):
            out[m, i] *= state.limit


@kernel
def control_gain(state: GainControl, out: Matrix, talking: bool, words: float) -> None:
    is_off = math.isnan(state.target_db)
    if is_off and state.gain_db == 0:
        if state.limit < 1:
            _limit(state, out, math.inf)
        return
    start = f32(10 ** (state.gain_db / 20))
    if is_off:
        step_db = LEAVING_DB_PER_S * state.block_s
        state.gain_db -= min(step_db, max(-step_db, state.gain_db))
    else:
        _learn(state, out, talking and words > LIKELY)
    slope, over = f32((10 ** (state.gain_db / 20) - start) / out.shape[1]), 0
    for m in range(len(out)):
        row = out[m]
        for i in range(len(row)):
            row[i] *= start + slope * f32(i + 1)
            over += abs(row[i]) > f32(CEILING)
    if over or state.limit < 1:
        _limit(state, out, CEILING)
