"""The delay at which the microphone's band envelopes follow the far end's, and how closely.

It needs no phase, so it also finds the echo of a device that has scrambled or chopped it.
"""

import math

from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.suppress.scales import COARSE
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, load_one, log2, smaller, splat, sqrt, store, total
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

RANGE = 2.0**-13  # an envelope is followed down to 39 dB under its signal's level
TREND_S = 0.08  # what is slower than this is taken out: any two voices share it
LARGEST_CHANGE = 4.0  # octaves of power (12 dB), so that one onset does not decide
MEMORY_S = 2.5  # averaging of the correlation
DOUBT = 200.0  # energy of changes, about a syllable's, that counts for no correlation
MIC, FAR = range(2)


class EnvelopeDelay(State):
    trends: Matrix  # (2, COARSE)
    changes: Matrix  # (2, COARSE): the newest frame's deviation from the trend
    past: Matrix  # (COARSE + 1, 2 * lags): the far end's changes and their energy, newest first, each stored twice
    newest: int
    sums: Vector  # per lag
    likeness: Vector  # per lag: the correlation, from -1 to 1
    lag: int  # frames at which that is largest
    mic_energy: float
    far_energy: float
    keep_trend: float
    keep: float

    def __init__(self, longest: int, hop_s: float) -> None:
        lags = LANES * (longest // LANES + 1)
        self.trends, self.changes = filled(math.log2(RANGE), 2, COARSE), zeros(2, COARSE)
        self.past, self.sums, self.likeness = zeros(COARSE + 1, 2 * lags), zeros(lags), zeros(lags)
        self.keep_trend, self.keep = math.exp(-hop_s / TREND_S), math.exp(-hop_s / MEMORY_S)


@kernel
def detrend(envelopes: Matrix, trends: Matrix, keep: float) -> None:
    """Replace each row of coarse envelopes, in octaves, by its deviation from its trend, and move the trends on."""
    for at in range(0, envelopes.size, COARSE):
        envelope, trend = load(envelopes, at), load(trends, at)
        store(trends, at, envelope + keep * (trend - envelope))
        store(envelopes, at, larger(smaller(envelope - trend, LARGEST_CHANGE), -LARGEST_CHANGE))


@kernel
def compare_envelopes(state: EnvelopeDelay, mic: Vector, mic_level: float, far: Vector, far_level: float) -> None:
    """Take in one frame's coarse band powers."""
    past, sums, likeness, changes, lags = state.past, state.sums, state.likeness, state.changes, len(state.sums)
    store(changes, MIC * COARSE, log2(load(mic, 0) * (1 / mic_level) + RANGE))
    store(changes, FAR * COARSE, log2(load(far, 0) * (1 / far_level) + RANGE))
    detrend(changes, state.trends, state.keep_trend)
    mic_change, far_change = load(changes, MIC * COARSE), load(changes, FAR * COARSE)
    state.mic_energy = state.keep * state.mic_energy + (total(mic_change * mic_change) + TINY)
    state.far_energy = state.keep * state.far_energy + (total(far_change * far_change) + TINY)
    newest = state.newest = (state.newest - 1) % lags
    for band in range(COARSE):
        past[band, newest] = past[band, newest + lags] = changes[FAR, band]
    past[COARSE, newest] = past[COARSE, newest + lags] = state.far_energy
    for lag in range(0, lags, LANES):
        fresh = splat(TINY)
        for band in range(COARSE):
            fresh += load_one(changes, band) * load(past, band * 2 * lags + newest + lag)
        store(sums, lag, state.keep * load(sums, lag) + fresh)
        far_energy = load(past, COARSE * 2 * lags + newest + lag)
        store(likeness, lag, load(sums, lag) / sqrt((far_energy + DOUBT) * (state.mic_energy + DOUBT)))
    best = 0
    for lag in range(lags):
        if likeness[lag] > likeness[best]:
            best = lag
    state.lag = best
