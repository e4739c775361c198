"""The values per bin from which the network builds its gain. They keep harmonics sharper than bands could."""

import math

from rtaec.dsp.maths.vectors import TINY, copy
from rtaec.dsp.suppress.pitch import Pitch, find_pitch
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import (
    AROUND,
    CLEAN,
    COMB,
    ECHO,
    ECHO_LIKE_COMB,
    ECHO_RIPPLE,
    ERROR,
    EXCESS,
    FAR_RIPPLE,
    HARMONIC,
    LATE,
    LEFT,
    LIKE_COMB,
    LIKE_ECHO,
    LIKE_FAR,
    LIKE_LAST,
    LIKE_LATE,
    LIMIT,
    MEAN_EXCESS,
    MIC,
    NOISE,
    PLAYED,
    RESIDUAL,
    RIPPLE,
    RISE,
    SNR,
    TERMS,
    VOICE,
    WIENER,
)
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, log2, smaller, splat, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

MARGIN = 1.5  # the Wiener gain takes the residual as this many times its model
VOICE_MEMORY_S = 0.18  # decision-directed averaging of the near end's power
RISE_MEMORY_S = 0.03  # of the mean that a bin rises over: two frames or so
AROUND_REACH = 2  # bins on either side over which one partial spreads
RIPPLE_REACH = 4  # bins on either side that a bin is compared with: 280 Hz in all, more than most voices' pitch
RIPPLE_SCALE, RATIO_SCALE = 0.5, 0.25  # per octave of power, so that the terms are of the size of one


class Terms(State):
    values: Matrix  # (TERMS, BINS)
    clean: Vector  # what the gain against the noise left in the last frame
    last_ripple: Vector
    logs: Vector  # scratch, with a margin of LANES at either end
    recent: Vector  # the linear output's mean power
    pitch: Pitch
    keep: float
    keep_recent: float

    def __init__(self, hop_s: float) -> None:
        self.values, self.clean, self.last_ripple = zeros(TERMS, BINS), filled(TINY, BINS), zeros(BINS)
        self.logs, self.keep = zeros(BINS + 2 * LANES), math.exp(-hop_s / VOICE_MEMORY_S)
        self.recent, self.pitch, self.keep_recent = filled(TINY, BINS), Pitch(hop_s), math.exp(-hop_s / RISE_MEMORY_S)


@kernel
def ripple_of(logs: Vector, power: Vector, out: Vector) -> None:
    for k in range(0, BINS, LANES):
        store(logs, LANES + k, log2(load(power, k)))
    for k in range(RIPPLE_REACH):
        logs[LANES - 1 - k], logs[LANES + BINS + k] = logs[LANES + 1 + k], logs[LANES + BINS - 2 - k]
    for k in range(0, BINS, LANES):
        around = load(logs, LANES + k + RIPPLE_REACH)
        for offset in range(-RIPPLE_REACH, RIPPLE_REACH):
            around += load(logs, LANES + k + offset)
        store(out, k, RIPPLE_SCALE * (load(logs, LANES + k) - around * (1 / (2 * RIPPLE_REACH + 1))))


@kernel
def _ratios(state: Terms, powers: Matrix, noise_trust: float) -> None:
    values, keep = state.values, state.keep
    for k in range(0, BINS, LANES):
        error, noise = load(powers, ERROR * BINS + k), load(powers, NOISE * BINS + k)
        residual, log_error, log_noise = load(powers, RESIDUAL * BINS + k), log2(error), log2(noise)
        echo = MARGIN * residual
        wanted = (
            keep * load(powers, VOICE * BINS + k) + (1 - keep) * larger(error - echo, 0) + noise_trust * noise + TINY
        )
        gain = wanted / (wanted + echo)
        store(powers, VOICE * BINS + k, gain * gain * error + TINY)
        speech = keep * load(state.clean, k) + (1 - keep) * larger(error - noise, 0) + TINY
        gain = speech / (speech + noise)
        store(state.clean, k, gain * gain * error + TINY)
        store(values, WIENER * BINS + k, RATIO_SCALE * (log2(wanted) - log2(echo)))
        store(values, LEFT * BINS + k, RATIO_SCALE * (log_error - log2(load(powers, MIC * BINS + k))))
        store(values, EXCESS * BINS + k, RATIO_SCALE * (log_error - log2(residual + noise)))
        store(values, SNR * BINS + k, RATIO_SCALE * (log_error - log_noise))
        store(values, CLEAN * BINS + k, RATIO_SCALE * (log2(speech) - log_noise))
        recent = load(state.recent, k)
        store(values, RISE * BINS + k, RATIO_SCALE * (log_error - log2(recent)))
        store(state.recent, k, state.keep_recent * recent + (1 - state.keep_recent) * error)


@kernel
def _around(padded: Vector, values: Vector, out: Vector) -> None:
    copy(values, padded[LANES:])
    for k in range(AROUND_REACH):
        padded[LANES - 1 - k], padded[LANES + BINS + k] = values[1 + k], values[BINS - 2 - k]
    for k in range(0, BINS, LANES):
        around = splat(0)
        for offset in range(1, AROUND_REACH + 1):
            around += load(padded, LANES + k - offset) + load(padded, LANES + k + offset)
        store(out, k, around * (1 / (2 * AROUND_REACH)))


@kernel
def make_terms(state: Terms, powers: Matrix, noise_trust: float) -> None:
    """Fill `values`, and the rows of `powers` that follow from them."""
    values = state.values
    _ratios(state, powers, noise_trust)
    ripple_of(state.logs, powers[ERROR], values[RIPPLE])
    ripple_of(state.logs, powers[ECHO], values[ECHO_RIPPLE])
    ripple_of(state.logs, powers[PLAYED], values[FAR_RIPPLE])
    ripple_of(state.logs, powers[LATE], powers[LIKE_LATE])
    _around(state.logs, values[EXCESS], values[AROUND])
    for k in range(0, TERMS * BINS, LANES):
        store(values, k, larger(smaller(load(values, k), LIMIT), -LIMIT))
    find_pitch(state.pitch, powers, values)
    for k in range(0, BINS, LANES):
        ripple = load(values, RIPPLE * BINS + k)
        store(powers, LIKE_ECHO * BINS + k, ripple * load(values, ECHO_RIPPLE * BINS + k))
        store(powers, LIKE_FAR * BINS + k, ripple * load(values, FAR_RIPPLE * BINS + k))
        store(powers, LIKE_LAST * BINS + k, ripple * load(state.last_ripple, k))
        store(powers, HARMONIC * BINS + k, ripple * ripple)
        store(powers, MEAN_EXCESS * BINS + k, load(values, EXCESS * BINS + k))
        store(powers, LIKE_LATE * BINS + k, ripple * load(powers, LIKE_LATE * BINS + k))
        store(powers, LIKE_COMB * BINS + k, 2 * load(values, COMB * BINS + k) * ripple)
        store(
            powers, ECHO_LIKE_COMB * BINS + k, 2 * load(values, COMB * BINS + k) * load(values, ECHO_RIPPLE * BINS + k)
        )
        store(state.last_ripple, k, ripple)
