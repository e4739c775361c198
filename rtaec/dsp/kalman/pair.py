"""One microphone's linear canceller: a steady and an agile Kalman filter that learn from each other.

The steady filter reaches the lower error and rides out double talk. The agile one follows a moving
room. The output mixes them per band, and where one is clearly ahead the other moves towards it.
"""

import math

from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.kalman.blend import Blend, forget, mix
from rtaec.dsp.kalman.filter import Kalman, adapt, load, predict, reset
from rtaec.dsp.kalman.initial_uncertainty import InitialUncertainty, expect, resume, revise
from rtaec.dsp.maths.bands import BAND, band_dot, spread
from rtaec.dsp.maths.fft import Fft, forward, inverse
from rtaec.dsp.maths.vectors import TINY, clear, copy, mean
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Array4, Flat, Matrix, State, Vector, zeros

STEADY_MEMORY_S = 1500.0  # time in which the steady filter expects the echo path to change completely
AGILE_MEMORY_S = 1.5  # the same for the agile filter: a person moving near the device
AGILE_FLOOR = 0.003  # share of the expected path that it allows for where it has found none
NOISE_MEMORY_S = 0.11  # averaging of the error power: steadier steps, yet quick at a talker's onset
POOLING = 0.7  # share of the error power that comes from neighbouring bins, for steadier steps
CONFIDENCE = 0.75  # successive blocks of speech are correlated, so P falls slower than the model says
START_MARGIN = 1.5  # P starts at this many times the power ratio: too small is slow, too large only noisy
REVISING_S = 4.0  # seconds of audible echo after which the prior matters only in bands not yet excited
AGILE_LEAD = 0.1  # advantage (about 1 dB) beyond which the steady filter learns from the agile one
STEADY_LEAD = 0.3  # the steady filter's advantage (about 2.7 dB) that means a talker has led the agile one astray
TRANSFER_S = 0.1  # time that such learning takes at the largest advantage
GAP = 8  # zeros in a row that mean a gap; even 8-bit audio rarely has as many while an echo sounds
HOLE = 48  # the same within a block, where a lost packet has been filled in and a gate seldom shuts so briefly
CONSTRAINED_ROWS = 4  # responses constrained per turn: one SIMD batch of FFTs
CONSTRAINT_CYCLE_S = 0.25  # every partition is constrained this often; more often measures no better

MIC, STEADY, AGILE, AIDED = range(4)  # rows of `errors`; MIC is the error of having no filter


class FilterPair(State):
    steady: Kalman
    agile: Kalman
    initial: InitialUncertainty
    restarts: int  # counts every replacement of the filters
    heard_s: float  # seconds of audible echo since then
    revising_s: float  # and for how many more the initial is revised often
    errors: Array3  # (4, 2, bins): spectra of the prior errors
    steady_error: Vector  # the same in time, with its DC
    echo: Matrix  # spectrum of the steady filter's echo estimate, framed like the errors
    mixed: Array3  # (1, 2, bins): the best mix of the errors
    blend: Blend
    powers: Matrix  # per band: steady error x echo, echo, steady error
    audible: float  # the estimated echo's share of it and the error together
    whole_blocks: int  # in a row, without digital silence
    rates: Vector
    bin_rates: Vector
    block_s: float
    fft: Fft

    def __init__(self, loudspeakers: int, block: int, partitions: int, rate: int) -> None:
        self.block_s = block / rate
        constrained = -(-CONSTRAINED_ROWS // loudspeakers)
        rest = max(0, int(CONSTRAINT_CYCLE_S / self.block_s / -(-partitions // constrained)) - 1)
        self.steady, self.agile = (Kalman(loudspeakers, block, partitions, constrained, rest) for _ in "ab")
        for kalman, memory_s in ((self.steady, STEADY_MEMORY_S), (self.agile, AGILE_MEMORY_S)):
            kalman.forgetting = -math.expm1(-self.block_s / memory_s)
            kalman.noise_smoothing = math.exp(-self.block_s / NOISE_MEMORY_S)
            kalman.confidence, kalman.pooling = CONFIDENCE, POOLING
        self.initial = InitialUncertainty(block, partitions, self.block_s)
        self.errors, self.mixed = zeros(4, 2, block + 1), zeros(1, 2, block + 1)
        self.steady_error, self.echo = zeros(block), zeros(2, block + 1)
        self.blend = Blend(block, self.block_s, 0.0)
        self.powers, self.rates = zeros(3, block // BAND), zeros(block // BAND)
        self.bin_rates, self.fft = zeros(block + 1), Fft(2 * block, 4)


@kernel
def start_afresh(filters: FilterPair, power_ratio: float) -> None:
    """Start afresh, expecting an echo of about `power_ratio` times the far end's power."""
    expect(filters.initial, START_MARGIN * power_ratio)
    filters.revising_s, filters.heard_s, filters.restarts = REVISING_S, 0.0, filters.restarts + 1
    reset(filters.steady, filters.initial.profile, filters.initial.level)
    reset(filters.agile, filters.initial.profile, filters.initial.level)
    for p in range(len(filters.initial.profile)):
        filters.agile.least_power[p] = AGILE_FLOOR * power_ratio * filters.initial.profile[p]
    forget(filters.blend)


@kernel
def take_over(
    filters: FilterPair, weights: Array4, uncertainty: Array4, start: Matrix, level: float, gain: float
) -> None:
    """Go on from a converged filter, whose P0 was `start` at `level`, for an echo `gain` times as loud."""
    filters.revising_s, filters.heard_s, filters.restarts = 0.0, 0.0, filters.restarts + 1
    resume(filters.initial, start, level, gain**2)
    load(filters.steady, weights, uncertainty, gain)
    load(filters.agile, weights, uncertainty, gain)
    forget(filters.blend)


@kernel
def _present(mic: Vector) -> tuple[int, int]:
    """The span without digital silence at either end: that is a muted microphone or the stream's end, not the room."""
    first, stop = 0, len(mic)
    while stop > 0 and mic[stop - 1] == 0:
        stop -= 1
    while first < stop and mic[first] == 0:
        first += 1
    return first if first >= GAP else 0, stop if len(mic) - stop >= GAP else len(mic)


@kernel
def _hole(mic: Vector) -> tuple[int, int]:
    """The first span of digital silence, or an empty one."""
    for at in range(0, len(mic), HOLE):
        first = stop = at
        while stop < len(mic) and mic[stop] == 0:
            stop += 1
        while stop > at and first > 0 and mic[first - 1] == 0:
            first -= 1
        if stop - first >= HOLE:
            return first, stop
    return 0, 0


@kernel
def measure_errors(filters: FilterPair, far: DelayLine, mic: Vector, aided: Array4) -> bool:
    """Fill `errors` for one block; False if it was all silence. `aided` are a bank's weights, or empty."""
    first, stop = _present(mic)
    present = mic[first:stop]
    hole_first, hole_stop = _hole(present)
    filters.whole_blocks = (filters.whole_blocks + 1) * (len(present) - hole_stop + hole_first == len(mic))
    errors, time, block = filters.errors, filters.fft.time[: AIDED + (len(aided) > 0)], len(mic)
    predict(filters.steady.weights, far, errors[STEADY])
    predict(filters.agile.weights, far, errors[AGILE])
    if len(aided):
        predict(aided, far, errors[AIDED])
    inverse(filters.fft, errors[STEADY:], time[STEADY:])
    clear(time[MIC])
    for row in range(len(time)):
        clear(time[row, : block + first])
        clear(time[row, block + stop :])
        error = time[row, block + first : block + stop]
        for i in range(len(error)):
            error[i] = present[i] - error[i]
        clear(error[hole_first:hole_stop])
        if row == STEADY:
            copy(time[row, block:], filters.steady_error)
        offset = f32(mean(error))  # DC would leak into every bin of a half-empty frame
        for i in range(len(error)):
            error[i] -= offset
    forward(filters.fft, time, errors)
    for part in range(2):
        echo, heard, left = filters.echo[part], errors[MIC, part], errors[STEADY, part]
        for k in range(len(echo)):
            echo[k] = heard[k] - left[k]
    band_dot(errors[STEADY], filters.echo, filters.powers[0])
    band_dot(filters.echo, filters.echo, filters.powers[1])
    band_dot(errors[STEADY], errors[STEADY], filters.powers[2])
    estimated = mean(filters.powers[1])
    filters.audible = estimated / (estimated + mean(filters.powers[2]) + TINY)
    copy(errors[STEADY], filters.mixed)
    mix(filters.blend, filters.mixed[0], errors[AGILE])
    return stop > 0


@kernel
def _approach(target: Flat, source: Flat, rates: Vector) -> None:
    for start in range(0, len(target), len(rates)):
        to, of = target[start:], source[start:]
        for k in range(len(rates)):
            to[k] += rates[k] * (of[k] - to[k])


@kernel
def _transfer_rates(filters: FilterPair, sign: float, lead: float) -> bool:
    """Set `bin_rates` from the agile (+1) or steady (-1) filter's advantage; False if it has none."""
    advantage, rates, any_ahead = filters.blend.advantage, filters.rates, False
    for band in range(len(rates)):
        rates[band] = min(1.0, max(0.0, sign * advantage[band] - lead) * filters.block_s / TRANSFER_S)
        any_ahead |= rates[band] > 0
    if any_ahead:
        spread(rates, filters.bin_rates)
    return any_ahead


@kernel
def learn(filters: FilterPair, far: DelayLine) -> None:
    """Update both filters from the errors that `measure_errors` left."""
    steady, agile = filters.steady, filters.agile
    heard = filters.audible
    # The steady filter ages only while it can see the echo, so that a long pause costs nothing.
    adapt(steady, far, filters.errors[STEADY], heard * heard)
    adapt(agile, far, filters.errors[AGILE], 1.0)
    filters.heard_s += heard * filters.block_s
    filters.revising_s -= heard * filters.block_s
    revise(filters.initial, steady, agile, filters.revising_s > 0)
    if _transfer_rates(filters, 1.0, AGILE_LEAD):
        _approach(steady.weights, agile.weights, filters.bin_rates)
        _approach(steady.uncertainty, agile.uncertainty, filters.bin_rates)
    if _transfer_rates(filters, -1.0, STEADY_LEAD):
        _approach(agile.weights, steady.weights, filters.bin_rates)
