"""A model of the echo that the linear filter leaves, and from it whether the near end is talking.

In each band the residual's power is a weighted sum of clues. The weights follow the error by
multiplicative steps, and mostly rest while someone talks.
"""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Indices, Matrix, State, Vector, zeros

# Rows of the powers per bin that `estimate` takes. The first four are clues.
ECHO = 0  # the echo estimate: what a slightly wrong filter leaves
RINGING = 1  # the same, prolonged: the room beyond the filter's tail
MISFIT = 2  # the Kalman filter's own X P X^H: what it has not learnt yet
PLAYED = 3  # the far end, scaled: all that is known of a device that no linear filter fits
ERROR = 4
# Two more clues are the same in every bin.
DISTORTION = 4  # the echo estimate's mean power: a loudspeaker's overtones
OVERLOAD = 5  # the same while the microphone clips
CLUES = 6

# Each clue's weight at the start, which is cautious, and its least, which covers a path that starts to move.
START_ECHO = 0.2
START_RINGING = 0.15
START_MISFIT = 3.0
START_PLAYED = 0.01
START_DISTORTION = 0.0004
START_OVERLOAD = 0.1
LEAST_ECHO = 0.0003
LEAST_RINGING = 0.0001
LEAST_MISFIT = 0.025
LEAST_PLAYED = 3e-06
LEAST_DISTORTION = 2e-06
LEAST_OVERLOAD = 0.02
LARGEST_WEIGHT = 30.0
STRAIN = 0.02  # the loudest echo counts as this share of clipping, since distortion grows faster than level
RINGING_S = 0.06  # decay time of the echo that lies beyond the filter's tail
LEARNING_S = 0.13  # time in which a weight that is far too large falls by a factor of e
LARGEST_STEP = 1.2  # one frame counts as at most this much too loud
TALK_LEARNING = 0.05  # share of the upward steps still taken while someone talks, in case it is echo
TALK_UNLEARNING = 0.2  # and of the downward ones
NARROWEST_HZ = 125.0  # band width at the bottom,
WIDTH = 0.2  # and relative to the frequency further up
SPEECH_HZ = (100.0, 5000.0)  # bands in which a talker is looked for
EXCESS = 6.0  # error over model, in power, that a band must pass to speak for a talker
TALK_OVER_ECHO = 0.05  # plus this share of the echo estimate: a quieter talker is masked by the echo anyway
TALK_EVIDENCE = 0.16  # mean log of that excess over the bands at which a talker is as likely as not
CERTAIN_EVIDENCE = 2.3  # and at which no echo would explain it
ALONE_CAUTION = 2.0  # without such certainty lately, a talker needs this many times the evidence
COMPANY_S = 4.0  # decay time of that certainty
TALK_SHARPNESS = 4.0  # exponent of the step from no to yes
TALK_HOLD_S = 0.38  # decay time of the talker's probability; it carries the quiet ends of words


class Residual(State):
    edges: Indices  # the first bin of each band, then the number of bins
    speech_first: int  # bands
    speech_stop: int
    clues: Matrix  # (CLUES, bands)
    weights: Matrix
    start: Vector  # per clue
    least: Vector
    error: Vector  # mean power in each band
    noise: Vector
    model: Vector
    power: Vector  # per bin: the result
    talk: float  # probability that the near end is talking
    company: float  # and that it has been lately
    loudest: float  # recent peak of the echo estimate
    keep_ringing: float
    keep_talk: float
    keep_company: float
    learning: float

    def __init__(self, frame: int, hop_s: float, rate: int) -> None:
        bins, spacing, edges = frame // 2 + 1, rate / frame, [0]
        while (edge := edges[-1] + max(2, round(max(NARROWEST_HZ / spacing, WIDTH * edges[-1])))) < bins - 1:
            edges.append(edge)
        bands = len(edges)
        self.edges = np.array([*edges, bins], np.int64)
        self.speech_first, self.speech_stop = np.searchsorted(edges, np.divide(SPEECH_HZ, spacing))
        self.start = f32([START_ECHO, START_RINGING, START_MISFIT, START_PLAYED, START_DISTORTION, START_OVERLOAD])
        self.least = f32([LEAST_ECHO, LEAST_RINGING, LEAST_MISFIT, LEAST_PLAYED, LEAST_DISTORTION, LEAST_OVERLOAD])
        self.clues, self.weights = zeros(CLUES, bands), zeros(CLUES, bands) + self.start[:, None]
        self.error, self.noise, self.model, self.power = zeros(bands), zeros(bands), zeros(bands), zeros(bins)
        self.keep_ringing, self.keep_talk, self.keep_company = (
            math.exp(-hop_s / seconds) for seconds in (RINGING_S, TALK_HOLD_S, COMPANY_S)
        )
        self.learning = hop_s / LEARNING_S


@kernel
def be_cautious(state: Residual) -> None:
    """The filter starts afresh, so it will leave more than the last one did."""
    for clue in range(CLUES):
        for band in range(len(state.model)):
            state.weights[clue, band] = max(state.weights[clue, band], state.start[clue])


@kernel
def _probability(evidence: float, even: float) -> float:
    odds = (evidence / even) ** TALK_SHARPNESS
    return odds / (1 + odds)


@kernel
def _detect_talk(state: Residual) -> None:
    evidence, error, model, noise, echo = 0.0, state.error, state.model, state.noise, state.clues[ECHO]
    for band in range(state.speech_first, state.speech_stop):
        excess = error[band] / (EXCESS * (model[band] + noise[band]) + TALK_OVER_ECHO * echo[band])
        if excess > 1:
            evidence += math.log(excess) / (state.speech_stop - state.speech_first)
    state.company = max(_probability(evidence, CERTAIN_EVIDENCE), state.keep_company * state.company + TINY)
    needed = TALK_EVIDENCE * ALONE_CAUTION ** (1 - state.company)
    state.talk = max(_probability(evidence, needed), state.keep_talk * state.talk + TINY)


@kernel
def _learn(state: Residual) -> None:
    upward = f32(state.learning * max(TALK_LEARNING, 1 - state.talk))
    downward = f32(state.learning * max(TALK_UNLEARNING, 1 - state.talk))
    steps, error, noise = state.model, state.error, state.noise  # the model has served for this frame
    for band in range(len(steps)):
        expected = steps[band] + noise[band]
        miss = min(error[band] / expected - f32(1), f32(LARGEST_STEP))
        steps[band] = miss * (upward if miss > 0 else downward) / expected
    for clue in range(CLUES):
        weights, values, least = state.weights[clue], state.clues[clue], state.least[clue]
        for band in range(len(steps)):
            grown = weights[band] * (f32(1) + steps[band] * weights[band] * values[band])
            weights[band] = min(f32(LARGEST_WEIGHT), max(least, grown))


@kernel
def estimate(state: Residual, powers: Matrix, noise: Vector, known: bool, clipped: bool) -> None:
    """Set `power` and `talk` from one frame's powers. Without a `known` echo there is no residual."""
    echo, ringing, misfit, played, error = (
        powers[ECHO],
        powers[RINGING],
        powers[MISFIT],
        powers[PLAYED],
        powers[ERROR],
    )
    keep, edges, clues, weights = f32(state.keep_ringing), state.edges, state.clues, state.weights
    for k in range(len(ringing)):
        ringing[k] = keep * ringing[k] + (f32(1) - keep) * echo[k]
    broadband, present, power = f32(mean(echo)), f32(known), state.power
    state.loudest = max(broadband, state.keep_company * state.loudest)
    overload = f32(broadband * (clipped + STRAIN * broadband / state.loudest))
    for band in range(len(state.model)):
        clues[DISTORTION, band], clues[OVERLOAD, band] = broadband, overload
        flat = broadband * weights[DISTORTION, band] + overload * weights[OVERLOAD, band]
        a, b, c, d = weights[ECHO, band], weights[RINGING, band], weights[MISFIT, band], weights[PLAYED, band]
        echoes = ringings = misfits = playeds = errors = noises = models = f32(0)
        for k in range(np.uintp(edges[band]), np.uintp(edges[band + 1])):
            power[k] = present * (a * echo[k] + b * ringing[k] + c * misfit[k] + d * played[k] + flat)
            echoes, ringings, misfits = echoes + echo[k], ringings + ringing[k], misfits + misfit[k]
            playeds, errors, noises, models = (
                playeds + played[k],
                errors + error[k],
                noises + noise[k],
                models + power[k],
            )
        per_bin = f32(1 / (edges[band + 1] - edges[band]))
        clues[ECHO, band], clues[RINGING, band] = echoes * per_bin, ringings * per_bin
        clues[MISFIT, band], clues[PLAYED, band] = misfits * per_bin, playeds * per_bin
        state.error[band], state.noise[band], state.model[band] = (
            errors * per_bin,
            noises * per_bin,
            models * per_bin,
        )
    _detect_talk(state)
    if known:
        _learn(state)
