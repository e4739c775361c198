"""From the network's outputs to a gain per bin, and to the probability that the near end is talking."""

import math

from rtaec.dsp.maths.vectors import TINY, copy, dot, fill, mean
from rtaec.dsp.suppress.network import ECHO_OUTPUTS, Network
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE, ROWS, Banded, spreading, transform
from rtaec.dsp.suppress.spectra import NOISE_TERMS, TERMS, WIENER
from rtaec.dsp.suppress.terms import RATIO_SCALE
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, exp2, larger, load, log2, sigmoid, smaller, store
from rtaec.jit.state import Matrix, State, Vector, zeros

HEADROOM = 1.02  # a gain is this times a sigmoid, up to one, so that a voice can pass quite untouched
LEAST_LOGIT = -12.0  # -104 dB; less would only risk denormal numbers
TALK_HOLD_S = 0.4  # decay time of the talker's probability; it bridges the gaps between words
# The network learns to be wrong by little on average, and so hedges. A listener wants it to decide.
ALONE_SHIFT = 4.0  # off the logit while an echo is due and nobody talks: it takes the rest of a burst
TALK_RANGE = (0.1, 0.4)  # probabilities of a talker over which that shift fades out; higher ones cost quiet words
WIENER_SHARE = 0.25  # exponent of the Wiener gain as a further factor; it clears the haze between a voice's harmonics
WIENER_LEEWAY = 8.0  # that gain takes the voice as this many times its power, so that a quiet one is spared
TOP_BINS = 96  # bins above 8 kHz follow the gain of this many below: from 5 kHz up


class Gains(State):
    echo: Vector  # per bin of the whole frame: the gain against the echo
    noise: Vector  # and against the noise
    talk: float
    shift: float  # of the echo gain's logit, from the setting `suppression`
    noise_floor: float  # the least gain against the noise; 1 if there is to be no denoising
    offsets: Matrix  # (ROWS, FINE): of the two heads
    weights: Matrix  # (TERMS + NOISE_TERMS, COARSE)
    bin_offsets: Matrix  # the same per bin
    bin_weights: Matrix
    fine: Banded
    coarse: Banded
    keep_talk: float

    def __init__(self, bins: int, step_s: float, strength: float, denoise_db: float) -> None:
        self.echo, self.noise = (zeros(max(bins, BINS)) + f32(1) for _ in "ab")
        self.shift, self.noise_floor = -math.log(strength + TINY), 10 ** (-denoise_db / 20)
        rows = TERMS + NOISE_TERMS * (denoise_db > 0)
        self.offsets, self.bin_offsets = zeros(ROWS, FINE), zeros(ROWS, BINS)
        self.weights, self.bin_weights = zeros(TERMS + NOISE_TERMS, COARSE), zeros(rows, BINS)
        self.fine, self.coarse, self.keep_talk = spreading(FINE), spreading(COARSE), math.exp(-step_s / TALK_HOLD_S)


@kernel
def take_talk(gains: Gains, network: Network) -> None:
    gains.talk = max(1 / (1 + math.exp(-network.echo[ECHO_OUTPUTS - 1])), gains.keep_talk * gains.talk) + TINY


@kernel
def take_outputs(gains: Gains, network: Network) -> None:
    copy(network.echo[:FINE], gains.offsets[0])
    copy(network.noise[:FINE], gains.offsets[1])
    copy(network.echo[FINE : FINE + TERMS * COARSE], gains.weights)
    copy(network.noise[FINE : FINE + NOISE_TERMS * COARSE], gains.weights[TERMS:])
    transform(gains.fine, gains.offsets, gains.bin_offsets)
    transform(gains.coarse, gains.weights, gains.bin_weights)


@kernel
def _weigh(offsets: Vector, weights: Matrix, terms: Matrix, shift: float, out: Vector) -> None:
    for k in range(0, BINS, LANES):
        logit = load(offsets, k)
        for at in range(k, terms.size, BINS):
            logit += load(weights, at) * load(terms, at)
        store(out, k, smaller(HEADROOM * sigmoid(larger(logit, LEAST_LOGIT) + shift), 1))


@kernel
def _sharpen(gains: Vector, wiener: Vector, shift: float) -> None:
    for k in range(0, BINS, LANES):
        odds_against = exp2(load(wiener, k) * (-1 / RATIO_SCALE) - shift / math.log(2)) * (1 / WIENER_LEEWAY)
        store(gains, k, load(gains, k) * exp2(-WIENER_SHARE * log2(1 + odds_against)))


@kernel
def _extend(gains: Vector, error: Vector) -> None:
    top = error[BINS - TOP_BINS : BINS]
    fill(gains[BINS:], dot(top, gains[BINS - TOP_BINS :]) / (TOP_BINS * mean(top)))


@kernel
def make_gains(gains: Gains, terms: Matrix, error: Vector, possible: bool, due: float, modelled: bool) -> None:
    """`error` is the linear output's power per bin. No echo is `possible` long after the far end fell silent.

    `due` says from 0 to 1 whether there is one now, and `modelled` whether a filter holds it,
    without which the Wiener gain means little.
    """
    alone = min(1.0, max(0.0, (TALK_RANGE[1] - gains.talk) / (TALK_RANGE[1] - TALK_RANGE[0])))
    _weigh(gains.bin_offsets[0], gains.bin_weights, terms, gains.shift - ALONE_SHIFT * due * alone, gains.echo)
    if not possible:
        fill(gains.echo, 1.0)
    elif modelled:
        _sharpen(gains.echo, terms[WIENER], gains.shift)
    _extend(gains.echo, error)
    if gains.noise_floor < 1:
        weights, own_terms = gains.bin_weights[TERMS:], terms[TERMS - NOISE_TERMS :]
        _weigh(gains.bin_offsets[1], weights, own_terms, 0.0, gains.noise)
        for k in range(0, BINS, LANES):
            store(gains.noise, k, larger(load(gains.noise, k), gains.noise_floor))
        _extend(gains.noise, error)
