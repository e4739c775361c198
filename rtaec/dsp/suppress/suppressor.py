"""The residual echo suppressor: frames -> features -> network -> gains -> comfort noise -> denoiser."""

import math

import numpy as np

from rtaec.dsp.denoise.denoiser import Denoiser, denoise, denoiser_checksum
from rtaec.dsp.denoise.network import DenoiserWeights
from rtaec.dsp.maths.vectors import TINY, copy, mean
from rtaec.dsp.suppress.comfort import ComfortNoise, add_comfort
from rtaec.dsp.suppress.far_frames import FarFrames
from rtaec.dsp.suppress.features import Features, Situation, describe, observe
from rtaec.dsp.suppress.framing import Framing
from rtaec.dsp.suppress.gains import Gains, make_gains, take_outputs, take_talk
from rtaec.dsp.suppress.intake import Intake, take_in
from rtaec.dsp.suppress.network import Network, Weights, infer
from rtaec.dsp.suppress.noise import NoiseFloor, track
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import ERROR
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Indices, Matrix, State, Vector, zeros

SHORTEST_STEP_S = 0.008  # the network has learnt no shorter steps, so with shorter hops it skips some


class FrontEnd(State):
    """The part that leads up to the network. Training runs it alone."""

    intake: Intake
    framing: Framing  # the intake's
    filter_bins: Indices  # the filter's bin for each of ours
    filter_scale: float
    misfit: Vector
    power: Vector  # the linear output's, in all bins
    floor: NoiseFloor
    features: Features
    every: int  # hops per step of the network

    def __init__(self, far: FarFrames, block: int, rate: int, step_s: float = SHORTEST_STEP_S) -> None:
        hop = far.framing.hop
        self.intake = Intake(block, hop, rate)
        self.framing = self.intake.framing
        bins, self.every = self.framing.spectra.shape[2], math.ceil(round(step_s * rate) / hop)
        self.filter_bins = np.round(np.linspace(0, block, bins)[:BINS]).astype(np.int64)
        self.filter_scale = (bins - 1) / (2 * block)
        self.misfit, self.power, self.floor = zeros(BINS), zeros(bins), NoiseFloor(bins, hop / rate)
        self.features = Features(far, rate, self.every * hop / rate)


class Suppressor(State):
    active: bool  # otherwise it only listens for the near end, and the output is the linear one
    front_end: FrontEnd
    network: Network
    gains: Gains
    comfort: ComfortNoise
    denoiser: Denoiser

    def __init__(
        self, far: FarFrames, block: int, rate: int, weights: Weights, denoiser: DenoiserWeights, active: bool,
        microphone: int,
    ) -> None:  # fmt: skip
        self.active = active
        self.front_end, self.network = FrontEnd(far, block, rate), Network(weights)
        bins, step_s = len(self.front_end.power), self.front_end.features.step_s
        self.gains, self.denoiser = Gains(bins, step_s), Denoiser(denoiser, bins, self.front_end.every, step_s)
        self.comfort = ComfortNoise(self.front_end.framing, rate, microphone)


@kernel
def _take_misfit(state: FrontEnd, misfit: Vector) -> None:
    bins, own, per_bin = state.filter_bins, state.misfit, f32(state.filter_scale)
    for k in range(len(bins)):
        own[k] = per_bin * misfit[np.uintp(bins[k])]


@kernel
def take_block(state: FrontEnd, mic: Vector, linear: Vector, misfit: Vector) -> None:
    take_in(state.intake, mic, linear)
    _take_misfit(state, misfit)


@kernel
def take_spectra(state: FrontEnd, spectra: Array3, misfit: Vector) -> None:
    """In place of `take_block`, for a block that is in an intake's frames already."""
    copy(spectra, state.framing.spectra)
    _take_misfit(state, misfit)


@kernel
def extract_features(state: FrontEnd, hop: int, far: FarFrames, situation: Situation) -> bool:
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
def front_end_checksum(state: FrontEnd) -> float:
    """Of what the output may not show, since the features and the network's activations are clipped to a range."""
    return mean(state.features.coarse) + state.features.level.power


@kernel
def suppressor_checksum(state: Suppressor) -> float:
    own = front_end_checksum(state.front_end) + mean(state.network.cells) + state.gains.talk
    return own + denoiser_checksum(state.denoiser)


@kernel
def _attenuate(state: Suppressor, spectrum: Matrix) -> None:
    """Apply the gains, and fill what they took of the background with noise like it."""
    front_end, gains, re, im = state.front_end, state.gains.echo, spectrum[0], spectrum[1]
    for k in range(len(re)):
        re[k], im[k] = re[k] * gains[k], im[k] * gains[k]
    add_comfort(state.comfort, front_end.floor, gains, state.gains.sound, mean(front_end.power), spectrum)


@kernel
def suppress(state: Suppressor, far: FarFrames, situation: Situation) -> None:
    """Judge the block that the front end has taken. If it is active, turn the front end's frames into the output's."""
    front_end, features, gains = state.front_end, state.front_end.features, state.gains
    state.comfort.opens_quietly = not far.opened_playing
    for hop in range(front_end.framing.hops):
        if extract_features(front_end, hop, far, situation):
            infer(state.network, features.values)
            take_talk(gains, state.network)
            if state.active:
                take_outputs(gains, state.network)
        if state.active:
            possible = far.silent_frames <= far.longest and not situation.returned
            terms, error = features.terms.values, features.powers[ERROR]
            make_gains(gains, state.network.weights, terms, error, possible, situation.held, not situation.awaited)
            _attenuate(state, front_end.framing.spectra[hop])
            denoise(state.denoiser, front_end.framing.spectra[hop], front_end.floor)
