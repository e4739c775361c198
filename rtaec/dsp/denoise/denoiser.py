"""The denoiser: a gain against noise, on the frames that the suppressor has finished. It adds no latency."""

import math

from rtaec.dsp.denoise.features import Features, describe_frame
from rtaec.dsp.denoise.network import DenoiserNetwork, DenoiserWeights, judge_points
from rtaec.dsp.denoise.scale import POINTS, spread_points
from rtaec.dsp.maths.vectors import TINY, fill, mean
from rtaec.dsp.suppress.gains import HEADROOM
from rtaec.dsp.suppress.noise import NoiseFloor
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.treble import denoise_treble, follow_top_bins
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, larger, load, sigmoid, smaller, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

CLOSING_S = 0.03  # a gain falls no faster than by e in this time, which spares the ends of words
SMOOTHING = 0.15  # of a point's gain that each neighbour's replaces, since a lone open point is heard as a tone


class Denoiser(State):
    least_gain: float  # 1 turns it off
    features: Features
    network: DenoiserNetwork
    power: Vector  # of the frame, in at least BINS bins
    wanted: Vector  # the network's gain for each point, with a copy of the outer ones at either end
    point_gains: Vector
    gains: Vector  # per bin
    frames: int
    every: int  # frames per step of the network
    keep: float  # per step

    def __init__(self, weights: DenoiserWeights, bins: int, every: int, step_s: float) -> None:
        self.least_gain, self.every, self.keep = 1.0, every, math.exp(-step_s / CLOSING_S)
        self.features, self.network = Features(step_s), DenoiserNetwork(weights)
        self.power, self.gains = filled(TINY, max(bins, BINS)), filled(1.0, max(bins, BINS))
        self.wanted, self.point_gains = zeros(POINTS + 2), filled(1.0, POINTS)


@kernel
def set_depth(state: Denoiser, depth_db: float) -> None:
    """It may change at any frame: the frames' windows fade from the old gains to the new."""
    if depth_db == 0 and state.least_gain < 1:
        fill(state.point_gains, 1.0)
        fill(state.gains, 1.0)
    state.least_gain = 10 ** (-depth_db / 20)


@kernel
def denoiser_checksum(state: Denoiser) -> float:
    """Of what the output may not show, since the features and the activations are clipped to a range."""
    if state.least_gain == 1:
        return 0.0
    network = state.network
    return state.features.level + mean(network.whole_cells) + mean(network.band_cells[0])


@kernel
def _follow_network(state: Denoiser) -> None:
    wanted, gains = state.wanted, state.point_gains
    for k in range(0, POINTS, LANES):
        store(wanted, k + 1, smaller(HEADROOM * sigmoid(load(state.network.logits, k)), 1))
    wanted[0], wanted[POINTS + 1] = wanted[1], wanted[POINTS]
    for k in range(0, POINTS, LANES):
        smooth = (1 - 2 * SMOOTHING) * load(wanted, k + 1) + SMOOTHING * (load(wanted, k) + load(wanted, k + 2))
        store(gains, k, larger(larger(smooth, state.keep * load(gains, k)), state.least_gain))


@kernel
def denoise(state: Denoiser, spectrum: Matrix, floor: NoiseFloor) -> None:
    """One frame, in place. `floor` is the noise in all of its bins."""
    if state.least_gain == 1:
        return
    re, im, power, gains = spectrum[0], spectrum[1], state.power, state.gains
    if state.frames % state.every == 0:
        for k in range(len(re)):
            power[k] = re[k] * re[k] + im[k] * im[k] + f32(TINY)
        if describe_frame(state.features, power):
            judge_points(state.network, state.features)
            _follow_network(state)
        spread_points(state.point_gains, gains)
        follow_top_bins(gains, power)
        denoise_treble(gains[: len(re)], power[: len(re)], floor, state.least_gain)
    state.frames += 1
    for k in range(len(re)):
        re[k], im[k] = re[k] * gains[k], im[k] * gains[k]
