"""The beamformer: each microphone's frames -> reference -> mask -> covariances -> weights -> one frame.

Its inputs are the linear outputs. It works in the suppressor's frames and looks only back, so it adds no latency.
"""

import math

from rtaec.dsp.beam.covariance import accumulate, new_covariance
from rtaec.dsp.beam.mask import Mask, judge_frame
from rtaec.dsp.beam.reference import Reference, choose_reference, watch_microphone
from rtaec.dsp.beam.weights import BeamWeights, apply_weights, solve_weights
from rtaec.dsp.maths.vectors import TINY, clear, copy, mean
from rtaec.dsp.suppress.far_frames import FarFrames
from rtaec.dsp.suppress.features import Situation
from rtaec.dsp.suppress.framing import LONGEST_HOP_S
from rtaec.dsp.suppress.intake import Intake, take_in
from rtaec.dsp.suppress.network import Weights
from rtaec.dsp.suppress.suppressor import front_end_checksum, take_spectra
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, exp2, larger, load, log2, splat, sqrt, store
from rtaec.jit.state import Array3, Array4, Matrix, State, Vector, zeros

MOST_FRAMES = 4  # of each microphone, LONGEST_HOP_S apart: the earlier ones predict the reverberation of a noise
MOST_INPUTS = 12  # microphones times frames; the cost grows faster than its square
MEMORY_S = 3.0  # of the covariances: a shorter one follows a walking talker no better, and removes less
REST_WEIGHT = 5.0  # noise and echo that are left count as this many times a change of the voice
LEAST_VOICE = 1e-3  # share of every frame that counts as voice, so that without a talker the reference passes
SURE_EXPONENT = 8.0  # the reference's share of a bin is the mask to this power: half where the mask is 0.92
LEAST_MASK = 0.01  # for that, so that the share is never denormal
LARGEST_RISE = 2.0  # a bin's power over the reference's: noise may cancel some voice there, but seldom more


class Beamformer(State):
    spectra: Array3  # the result, laid out as an intake's
    intakes: list[Intake]  # per microphone
    reference: Reference
    mask: Mask
    past: Array4  # (2 * ring, microphones, 2, bins): recent frames of the linear outputs, then of the echo estimates
    inputs: Array3  # (frames * microphones, 2, bins): the newest of one kind first
    spacing: int  # hops between those frames
    count: int  # hops so far
    voice: Array4  # covariances of the inputs
    rest: Array4
    shares: Matrix  # scratch: a frame's weight in each
    weights: BeamWeights
    keep: float

    def __init__(self, microphones: int, far: FarFrames, block: int, rate: int, weights: Weights) -> None:
        hop = far.framing.hop
        self.intakes = [Intake(block, hop, rate) for _ in range(microphones)]
        self.reference, self.mask = Reference(microphones, block / rate), Mask(far, block, rate, weights)
        self.spectra, bins = zeros(*self.intakes[0].framing.spectra.shape), len(self.mask.values)
        frames, self.spacing = min(MOST_FRAMES, MOST_INPUTS // microphones), round(LONGEST_HOP_S * rate / hop)
        self.past = zeros(2 * ((frames - 1) * self.spacing + 1), microphones, 2, bins)
        self.inputs, self.shares = zeros(frames * microphones, 2, bins), zeros(2, bins)
        self.voice, self.rest = (new_covariance(len(self.inputs), bins) for _ in range(2))
        self.weights = BeamWeights(len(self.inputs), bins)
        self.weights.values[0, 0] = 1
        self.keep = math.exp(-hop / rate / MEMORY_S)


@kernel
def take_array(state: Beamformer, mic: Matrix, linear: Matrix) -> int:
    """Take in a block of each microphone. Returns the reference's number."""
    for m in range(len(mic)):
        framing = state.intakes[m].framing
        take_in(state.intakes[m], mic[m], linear[m])
        watch_microphone(state.reference, m, mic[m], framing.spectra[framing.hops - 1], framing.spectra[-1])
    if choose_reference(state.reference, state.voice, state.rest):
        clear(state.voice)  # the last one's mask may have been wrong
        clear(state.rest)
        solve_weights(state.weights, state.voice, state.rest, state.reference.microphone)
    return state.reference.microphone


@kernel
def _gather(state: Beamformer, row: int, past: Array4) -> None:
    """Put this row of the intakes' spectra into the ring `past`, and fill `inputs` from that."""
    microphones, bins, newest = past.shape[1], past.shape[3], past[state.count % len(past)]
    for m in range(microphones):
        for part in range(2):
            copy(state.intakes[m].framing.spectra[row, part, :bins], newest[m, part])
    for age in range(len(state.inputs) // microphones):
        copy(past[(state.count - age * state.spacing) % len(past)], state.inputs[age * microphones :])


@kernel
def _learn(state: Beamformer) -> None:
    """A frame counts by its amplitude and not by its power, or one burst of echo would rule for many seconds."""
    inputs, shares, mask, bins = state.inputs, state.shares, state.mask.values, len(state.mask.values)
    for k in range(0, bins, LANES):
        power, gain = splat(TINY), load(mask, k)
        for at in range(k, inputs.size, bins):
            power += load(inputs, at) * load(inputs, at)
        share = (1 - state.keep) / sqrt(power)
        store(shares, k, share * (gain * gain + LEAST_VOICE))
        store(shares, bins + k, share * REST_WEIGHT * (1 - gain) * (1 - gain))
    accumulate(state.voice, state.keep, inputs, shares[0])
    accumulate(state.rest, state.keep, inputs, shares[1])


@kernel
def _steer(state: Beamformer, reference: Matrix, spectrum: Matrix) -> None:
    """Where the reference holds nothing but voice, from whatever place, the weights could only do harm."""
    apply_weights(state.weights, state.inputs, spectrum)
    mask = state.mask.values
    for k in range(0, len(mask), LANES):
        share = exp2(SURE_EXPONENT * log2(larger(load(mask, k), LEAST_MASK)))
        for at in (k, k + spectrum.shape[1]):
            store(spectrum, at, load(spectrum, at) + share * (load(reference, at) - load(spectrum, at)))


@kernel
def _limit(spectrum: Matrix, power: Vector) -> None:
    """The weights may amplify what they have not met yet, such as a knock on one microphone."""
    for k in range(0, len(power) - 1, LANES):
        re, im, allowed = load(spectrum, k), load(spectrum, len(power) + k), LARGEST_RISE * load(power, k)
        gain = sqrt(allowed / larger(re * re + im * im, allowed))
        store(spectrum, k, gain * re)
        store(spectrum, len(power) + k, gain * im)


@kernel
def form_beam(state: Beamformer, misfit: Vector, far: FarFrames, situation: Situation) -> None:
    """Fill `spectra`. The `misfit` and the `situation` are the reference's."""
    framing, ring = state.intakes[state.reference.microphone].framing, len(state.past) // 2
    take_spectra(state.mask.front_end, framing.spectra, misfit)
    copy(framing.spectra, state.spectra)  # for the last bin
    for hop in range(framing.hops):
        stepped = judge_frame(state.mask, hop, far, situation)
        _gather(state, hop, state.past[:ring])
        _learn(state)
        if stepped:
            solve_weights(state.weights, state.voice, state.rest, state.reference.microphone)
        _steer(state, framing.spectra[hop], state.spectra[hop])
        echo = framing.hops + hop  # it takes the same way, so that the suppressor can compare the two
        _gather(state, echo, state.past[ring:])
        _steer(state, framing.spectra[echo], state.spectra[echo])
        _limit(state.spectra[hop], state.mask.front_end.power)
        state.count += 1


@kernel
def beam_checksum(state: Beamformer) -> float:
    return mean(state.spectra) + front_end_checksum(state.mask.front_end) + mean(state.mask.network.cells)
