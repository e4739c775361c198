"""The residual echo suppressor: frames -> features -> network -> gains -> comfort noise."""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.dsp.suppress.comfort import ComfortNoise, add_comfort
from rtaec.dsp.suppress.far_frames import FarFrames
from rtaec.dsp.suppress.features import Features, Situation, describe, observe
from rtaec.dsp.suppress.framing import Framing, analyse, synthesise
from rtaec.dsp.suppress.gains import Gains, denoise_treble, make_gains, take_outputs, take_talk
from rtaec.dsp.suppress.network import Network, Weights, infer
from rtaec.dsp.suppress.noise import NoiseFloor, track
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import ERROR
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Indices, Matrix, State, Vector, zeros

SHORTEST_STEP_S = 0.008  # the network has learnt no shorter steps, so with shorter hops it skips some
DC_MEMORY_S = 0.05  # time constant of the high-pass that removes DC (3 Hz)


class Listener(State):
    """The part that leads up to the network. Training runs it alone."""

    framing: Framing
    blocks: Matrix  # (2, block): the linear output without DC, and the echo estimate
    offset: float  # that DC
    keep_offset: float
    filter_bins: Indices  # the filter's bin for each of ours
    filter_scale: float
    misfit: Vector
    power: Vector  # the linear output's, in all bins
    floor: NoiseFloor
    features: Features
    every: int  # hops per step of the network

    def __init__(self, far: FarFrames, block: int, rate: int) -> None:
        hop = far.framing.hop
        self.framing, self.blocks = Framing(2, block, hop, rate), zeros(2, block)
        bins, self.every = self.framing.spectra.shape[2], math.ceil(round(SHORTEST_STEP_S * rate) / hop)
        self.filter_bins = np.round(np.linspace(0, block, bins)[:BINS]).astype(np.int64)
        self.filter_scale, self.keep_offset = (bins - 1) / (2 * block), math.exp(-block / rate / DC_MEMORY_S)
        self.misfit, self.power, self.floor = zeros(BINS), zeros(bins), NoiseFloor(bins, hop / rate)
        self.features = Features(far, rate, self.every * hop / rate)


class Suppressor(State):
    active: bool  # otherwise it only listens for the near end, and the output is the linear one
    listener: Listener
    network: Network
    gains: Gains
    comfort: ComfortNoise

    def __init__(
        self, far: FarFrames, block: int, rate: int, weights: Weights,
        strength: float, in_talk: float, denoise_db: float, active: bool, microphone: int = 0,
    ) -> None:  # fmt: skip
        self.active = active
        self.listener, self.network = Listener(far, block, rate), Network(weights)
        bins = len(self.listener.power)
        self.gains = Gains(bins, far.framing.hop / rate, self.listener.features.step_s, strength, in_talk, denoise_db)
        self.comfort = ComfortNoise(self.listener.framing, rate, microphone)


@kernel
def take_block(state: Listener, mic: Vector, linear: Vector, misfit: Vector) -> None:
    error, echo, start = state.blocks[0], state.blocks[1], state.offset
    state.offset = state.keep_offset * start + (1 - state.keep_offset) * mean(linear) + TINY
    slope, bins, own, per_bin = (
        (state.offset - start) / len(mic),
        state.filter_bins,
        state.misfit,
        f32(state.filter_scale),
    )
    for i in range(len(mic)):
        error[i], echo[i] = linear[i] - (f32(start) + f32(slope) * f32(np.int32(i))), mic[i] - linear[i]
    analyse(state.framing, state.blocks)
    for k in range(len(bins)):
        own[k] = per_bin * misfit[np.uintp(bins[k])]


@kernel
def listen(state: Listener, hop: int, far: FarFrames, situation: Situation) -> bool:
    """Take in one of the block's frames. True if there are new features for the network."""
    error, echo = state.framing.spectra[hop], state.framing.spectra[state.framing.hops + hop]
    re, im, power, frame = error[0], error[1], state.power, far.count - state.framing.hops + hop
    for k in range(len(power)):
        power[k] = re[k] * re[k] + im[k] * im[k] + f32(TINY)
    if not situation.patched or state.floor.trust < 1:
        track(state.floor, power)
    observe(state.features, error, echo, state.misfit, state.floor, far, frame, situation)
    if frame % state.every:
        return False
    describe(state.features, far, frame, situation)
    return True


@kernel
def suppressor_checksum(state: Suppressor) -> float:
    """Of what the output may not show, since the features and the network's activations are clipped to a range."""
    features = state.listener.features
    return mean(features.coarse) + mean(state.network.cells) + features.level.power + state.gains.talk


@kernel
def _attenuate(state: Suppressor, spectrum: Matrix) -> None:
    """Apply the gains, and fill what the echo's gain took of the background with noise like it."""
    gains, listener, re, im = state.gains, state.listener, spectrum[0], spectrum[1]
    echo, noise = gains.echo, gains.noise
    for k in range(len(re)):
        re[k], im[k] = re[k] * (echo[k] * noise[k]), im[k] * (echo[k] * noise[k])
    heard, share = mean(listener.power), gains.noise_floor**2
    add_comfort(state.comfort, listener.floor, echo, gains.sound, heard, share, spectrum)


@kernel
def suppress(
    state: Suppressor, mic: Vector, linear: Vector, misfit: Vector, far: FarFrames, situation: Situation, out: Vector
) -> None:
    """If it is active, write the final output, one hop late."""
    listener, features, gains = state.listener, state.listener.features, state.gains
    take_block(listener, mic, linear, misfit)
    state.comfort.opens_quietly = not far.opened_playing
    for hop in range(listener.framing.hops):
        if listen(listener, hop, far, situation):
            infer(state.network, features.values, gains.noise_floor < 1)
            take_talk(gains, state.network)
            if state.active:
                take_outputs(gains, state.network)
        if state.active:
            possible, terms, error = far.silent_frames <= far.longest, features.terms.values, features.powers[ERROR]
            make_gains(gains, state.network.weights, terms, error, possible, situation.held, not situation.awaited)
            if gains.noise_floor < 1:
                denoise_treble(gains, listener.power, listener.floor)
            _attenuate(state, listener.framing.spectra[hop])
    if state.active:
        synthesise(listener.framing, out)
