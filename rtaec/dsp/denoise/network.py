"""The denoiser's network. tools/denoiser/network.py is its twin.

Every band passes the same small layers, so what is learnt at one frequency serves at all:

    band's features -> entry -+-------------------------------------+-> band LSTM -> mixer -> head -> its points' logits
                              +-> gather -> whole LSTM -> spread ---+
                              (of all bands, with the frame's features)
"""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from rtaec.dsp.denoise.features import CONTRAST, FRAME_FEATURES, POINT_FEATURES, Features
from rtaec.dsp.denoise.scale import BAND_POINTS, BANDS, POINTS
from rtaec.dsp.maths.layers import Layer, activations, dense, quantise, rectified, rectify, step_lstm
from rtaec.dsp.maths.vectors import add_scaled, copy
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import frozen
from rtaec.jit.simd import load, store
from rtaec.jit.state import Matrix, Shorts, State, Vector, aligned, zeros

CONTEXT = 8  # points on either side that a band sees too
SEEN = BAND_POINTS + 2 * CONTEXT
ENTRY, GATHERED, WHOLE_CELLS, SPREAD, BAND_CELLS, MIXED = 64, 128, 128, 32, 32, 64  # units; all but two are per band
BAND_JOINED = ENTRY + SPREAD + BAND_CELLS
HEAD_ROWS = 1 + POINT_FEATURES - CONTRAST  # for each point: an offset, and a slope for each feature from CONTRAST on
SHAPES = {  # (outputs, inputs)
    "entry": (ENTRY, POINT_FEATURES * SEEN),
    "gather": (GATHERED, BANDS * ENTRY),
    "whole": (4 * WHOLE_CELLS, GATHERED + FRAME_FEATURES + WHOLE_CELLS),
    "spread": (BANDS * SPREAD, WHOLE_CELLS),
    "band": (4 * BAND_CELLS, BAND_JOINED),
    "mixer": (MIXED, BAND_JOINED),
    "head": (HEAD_ROWS * BAND_POINTS, MIXED),
}


class DenoiserWeights(State):
    """Never written, so all streams share one."""

    entry: Layer
    places: Matrix  # (BANDS, ENTRY): each band's own further biases, which tell it its frequency
    gather: Layer
    whole: Layer
    spread: Layer
    band: Layer
    mixer: Layer
    head: Layer

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for name in SHAPES:
            setattr(self, name, Layer(arrays, name))
        self.places = aligned(arrays["places"])
        frozen(self)


class DenoiserNetwork(State):
    logits: Vector  # the result, per point
    weights: DenoiserWeights
    padded: Matrix  # the points' features, with CONTEXT zeros at either end
    seen: Shorts  # one band's part of those
    entered: Shorts  # of all bands
    whole_joined: Shorts  # what is gathered, the frame's features, and that LSTM's output
    whole_cells: Vector
    spread: Shorts  # of all bands
    band_joined: Shorts  # of each band: its parts of `entered` and `spread`, and its LSTM's output
    band_cells: Matrix
    mixed: Shorts
    sums: Vector  # scratch

    def __init__(self, weights: DenoiserWeights) -> None:
        self.logits, self.weights, self.padded = zeros(POINTS), weights, zeros(POINT_FEATURES, POINTS + 2 * CONTEXT)
        self.seen, self.entered = activations(POINT_FEATURES * SEEN), activations(BANDS * ENTRY)
        self.whole_joined, self.whole_cells = activations(SHAPES["whole"][1]), zeros(WHOLE_CELLS)
        self.spread, self.band_joined = activations(BANDS * SPREAD), activations(BANDS * BAND_JOINED)
        self.band_cells, self.mixed, self.sums = zeros(BANDS, BAND_CELLS), activations(MIXED), zeros(4 * WHOLE_CELLS)


@kernel
def _enter_bands(network: DenoiserNetwork, points: Matrix) -> None:
    sums = network.sums[:ENTRY]
    for row in range(POINT_FEATURES):
        copy(points[row], network.padded[row, CONTEXT:])
    for band in range(BANDS):
        for row in range(POINT_FEATURES):
            quantise(network.padded[row, band * BAND_POINTS : band * BAND_POINTS + SEEN], network.seen[row * SEEN :])
        dense(network.weights.entry, network.seen, sums)
        add_scaled(sums, network.weights.places[band], 1.0)
        rectify(sums, network.entered[band * ENTRY :])


@kernel
def _judge_whole(network: DenoiserNetwork, frame: Vector) -> None:
    weights, joined = network.weights, network.whole_joined
    rectified(weights.gather, network.entered, network.sums, joined)
    quantise(frame, joined[GATHERED:])
    step_lstm(weights.whole, joined, network.sums, network.whole_cells)
    rectified(weights.spread, joined[GATHERED + FRAME_FEATURES :], network.sums, network.spread)


@kernel
def _judge_band(network: DenoiserNetwork, band: int, points: Matrix) -> None:
    weights, sums, first = network.weights, network.sums, band * BAND_POINTS
    joined = network.band_joined[band * BAND_JOINED : (band + 1) * BAND_JOINED]
    entered, spread = network.entered[band * ENTRY :], network.spread[band * SPREAD :]
    for unit in range(ENTRY):
        joined[unit] = entered[unit]
    for unit in range(SPREAD):
        joined[ENTRY + unit] = spread[unit]
    step_lstm(weights.band, joined, sums, network.band_cells[band])
    rectified(weights.mixer, joined, sums, network.mixed)
    dense(weights.head, network.mixed, sums)
    logits = load(sums, 0)  # a band is one vector wide
    for row in range(1, HEAD_ROWS):
        logits += load(sums, row * BAND_POINTS) * load(points, (CONTRAST + row - 1) * POINTS + first)
    store(network.logits, first, logits)


@kernel
def judge_points(network: DenoiserNetwork, features: Features) -> None:
    _enter_bands(network, features.points)
    _judge_whole(network, features.frame)
    for band in range(BANDS):
        _judge_band(network, band, features.points)
