"""From the network's outputs to a gain per bin, and to the probabilities of a sound in the room and of words."""

import math

from rtaec.dsp.maths.vectors import TINY, copy, fill
from rtaec.dsp.suppress.network import BIN_UNITS, SOUND, WORDS, Network, Weights
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE, ROWS, Banded, spreading, transform
from rtaec.dsp.suppress.spectra import NOISE_TERMS, TERMS, WIENER
from rtaec.dsp.suppress.terms import RATIO_SCALE
from rtaec.dsp.suppress.treble import follow_top_bins
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.simd import LANES, exp2, larger, load, load_one, log2, sigmoid, smaller, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

HEADROOM = 1.02  # a gain is this times a sigmoid, up to one, so that a voice can pass quite untouched
LEAST_LOGIT = -12.0  # -104 dB; less would only risk denormal numbers
TALK_HOLD_S = 0.4  # decay time of the talker's probability; it bridges the gaps between words
WIENER_SHARE = 0.25  # exponent of the Wiener gain as a further factor; it clears the haze between a voice's harmonics
WIENER_LEEWAY = 8.0  # that gain takes the voice as this many times its power, so that a quiet one is spared
ECHO_ROWS = TERMS + BIN_UNITS  # of the echo head's values per coarse band


class Gains(State):
    echo: Vector  # per bin of the whole frame: the gain against the echo
    sound: float  # probability that the room holds a sound to keep
    talk: float  # and that somebody says words
    shift: float  # of the echo gain's logit, from the setting `suppression`
    relief: float  # share of its attenuation, in dB, that is waived while somebody talks
    with_noise: bool  # the head against the noise is used too, as a beam's mask does
    offsets: Matrix  # (ROWS, FINE): of the two heads
    weights: Matrix  # (ECHO_ROWS + NOISE_TERMS, COARSE)
    bin_offsets: Matrix  # the same per bin
    bin_weights: Matrix
    logits: Matrix  # (2, BINS): the offsets, and what the bins' own layer adds to them
    fine: Banded
    coarse: Banded
    keep_talk: float

    def __init__(self, bins: int, step_s: float, with_noise: bool = False) -> None:
        self.echo, self.with_noise = filled(1.0, max(bins, BINS)), with_noise
        self.offsets, self.bin_offsets = zeros(ROWS, FINE), zeros(ROWS, BINS)
        self.weights, self.bin_weights = zeros(ECHO_ROWS + NOISE_TERMS, COARSE), zeros(ECHO_ROWS + NOISE_TERMS, BINS)
        self.logits = zeros(2, BINS)
        self.fine, self.coarse, self.keep_talk = spreading(FINE), spreading(COARSE), math.exp(-step_s / TALK_HOLD_S)


@entry
def set_strengths(gains: Gains, strength: float, in_talk: float) -> None:
    """They may change at any frame: the frames' windows fade from the old gains to the new."""
    gains.shift, gains.relief = -math.log(strength + TINY), 1 - in_talk


@kernel
def take_talk(gains: Gains, network: Network) -> None:
    gains.sound = max(1 / (1 + math.exp(-network.echo[SOUND])), gains.keep_talk * gains.sound) + TINY
    gains.talk = max(1 / (1 + math.exp(-network.echo[WORDS])), gains.keep_talk * gains.talk) + TINY


@kernel
def take_outputs(gains: Gains, network: Network) -> None:
    copy(network.echo[:FINE], gains.offsets[0])
    copy(network.noise[:FINE], gains.offsets[1])
    copy(network.echo[FINE:SOUND], gains.weights)
    copy(network.noise[FINE : FINE + NOISE_TERMS * COARSE], gains.weights[ECHO_ROWS:])
    transform(gains.fine, gains.offsets, gains.bin_offsets)
    transform(gains.coarse, gains.weights, gains.bin_weights if gains.with_noise else gains.bin_weights[:ECHO_ROWS])


@kernel
def _judge_bins(gains: Gains, layer: Matrix, heads: Matrix, terms: Matrix) -> None:
    """One small layer, the same in all bins, so that it can combine their terms in ways that a sum cannot."""
    for k in range(0, BINS, LANES):
        echo = load(gains.bin_offsets, k) + load_one(heads, BIN_UNITS)
        noise = load(gains.bin_offsets, BINS + k) + load_one(heads, 2 * BIN_UNITS + 1)
        for unit in range(BIN_UNITS):
            value = load(gains.bin_weights, (TERMS + unit) * BINS + k) + load_one(layer, unit * (TERMS + 1) + TERMS)
            for term in range(TERMS):
                value += load_one(layer, unit * (TERMS + 1) + term) * load(terms, term * BINS + k)
            echo += load_one(heads, unit) * larger(value, 0)
            noise += load_one(heads, BIN_UNITS + 1 + unit) * larger(value, 0)
        store(gains.logits, k, echo)
        store(gains.logits, BINS + k, noise)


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
def _soften(gains: Vector, exponent: float) -> None:
    for k in range(0, BINS, LANES):
        store(gains, k, exp2(exponent * log2(load(gains, k))))


@kernel
def make_gains(
    gains: Gains, weights: Weights, terms: Matrix, error: Vector, possible: bool, modelled: bool, aligned: bool
) -> None:
    """`error` is the linear output's power per bin. No echo is `possible` long after the far end fell silent.

    Unless a filter has `modelled` the echo, the Wiener gain means little. Unless the far end is `aligned`, what seems
    talk may be an echo out of its place, and gets no relief.
    """
    if possible or gains.with_noise:
        _judge_bins(gains, weights.bin_layer, weights.bin_heads, terms)
    if possible:
        _weigh(gains.logits[0], gains.bin_weights, terms, gains.shift, gains.echo)
        if modelled:
            _sharpen(gains.echo, terms[WIENER], gains.shift)
        if gains.relief > 0 and aligned:
            _soften(gains.echo, 1 - gains.relief * gains.talk)
        follow_top_bins(gains.echo, error)
    else:
        fill(gains.echo, 1.0)


@kernel
def make_noise_gains(gains: Gains, terms: Matrix, error: Vector, least_gain: float, out: Vector) -> None:
    """Call after `make_gains`, if the gains are `with_noise`."""
    _weigh(gains.logits[1], gains.bin_weights[ECHO_ROWS:], terms[TERMS - NOISE_TERMS :], 0.0, out)
    for k in range(0, BINS, LANES):
        store(out, k, larger(load(out, k), least_gain))
    follow_top_bins(out, error)
