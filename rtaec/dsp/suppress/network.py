"""The recurrent network: dense, LSTM, dense on both of those, and two heads. tools/train/network.py is its twin.

Weights are int8 and activations int16, so that all of it stays in a core's cache.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.scales import COARSE, FINE
from rtaec.dsp.suppress.spectra import NOISE_TERMS, TERMS
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import frozen
from rtaec.jit.simd import LANES, TILE, int8_products, larger, load, packed, sigmoid, smaller, store
from rtaec.jit.state import Matrix, Shorts, State, Vector, aligned, zeros

TRUNK = ("entry", "gates", "mixer", "echo_head", "noise_head")
LAYERS = (*TRUNK, "bin_layer", "bin_heads")  # the last two are shared by all bins, and gains.py runs them
BIN_UNITS = 12
# A head gives a fine band's offset, and a coarse band's weight for each term. The echo head adds a coarse band's bias
# for each unit of the bins' layer, and two logits: of any sound that is to be kept, and of words.
SOUND = FINE + (TERMS + BIN_UNITS) * COARSE
WORDS = SOUND + 1
ECHO_OUTPUTS, NOISE_OUTPUTS = WORDS + 1, FINE + NOISE_TERMS * COARSE
UNIT = 2048.0  # an activation of one, as int16
CEILING = 15.0  # of a rectifier, so that it fits int16
MOST_INPUTS = 512  # of a layer that takes rectifiers: their sum then fits int32. Features are a quarter as large
LARGEST_CELL = 50.0  # far beyond saturation; a cell that counted up for hours would take as long to come down
SMALLEST_CELL = 1e-12  # added so that a decaying cell never turns denormal


class Layer(State):
    weights: Shorts  # packed, two in each
    scales: Vector
    biases: Vector

    def __init__(self, weights: NDArray[np.int8], scales: Vector, biases: Vector) -> None:
        """output = scales * (weights @ input) + biases."""
        padding = -len(weights) % TILE
        self.weights = aligned(packed(np.pad(weights, ((0, padding), (0, 0)))))
        self.scales, self.biases = np.pad(scales / np.float32(UNIT), (0, padding)), np.pad(biases, (0, padding))


class Weights(State):
    """Never written, so all streams share one."""

    entry: Layer
    gates: Layer  # input, forget, candidate and output gates, from the entry's output and the LSTM's last
    mixer: Layer
    echo_head: Layer
    noise_head: Layer
    bin_layer: Matrix  # (BIN_UNITS, TERMS + 1): each row ends in its bias
    bin_heads: Matrix  # (2, BIN_UNITS + 1): into the logits against echo and noise

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for name in LAYERS:
            weights, scales, biases = (arrays[f"{name}.{part}"] for part in ("weights", "scales", "biases"))
            layer = Layer(weights, scales, biases) if name in TRUNK else np.c_[weights * scales[:, None], biases]
            setattr(self, name, layer)
        frozen(self)


class Network(State):
    weights: Weights
    inputs: Shorts
    joined: Shorts  # the entry's output, then the LSTM's
    mixed: Shorts
    cells: Vector
    sums: Vector  # scratch
    echo: Vector  # the heads' outputs
    noise: Vector

    def __init__(self, weights: Weights) -> None:
        entry, gates, mixer = (len(layer.biases) for layer in (weights.entry, weights.gates, weights.mixer))
        sizes = 2 * len(weights.entry.weights) // entry, entry + gates // 4, mixer
        self.weights, (self.inputs, self.joined, self.mixed) = weights, (np.full(n, 0, np.int16) for n in sizes)
        self.cells, self.sums = zeros(gates // 4), zeros(max(entry, gates, mixer))
        self.echo, self.noise = zeros(len(weights.echo_head.biases)), zeros(len(weights.noise_head.biases))


@kernel
def _dense(layer: Layer, inputs: Shorts, out: Vector) -> None:
    scales, biases, input_sum = layer.scales, layer.biases, 0
    for at in range(len(inputs)):
        input_sum += inputs[at]
    for at in range(0, len(biases), TILE):
        a, b, c, d = int8_products(layer.weights, at * len(inputs) // 2, inputs, input_sum)
        store(out, at, a)
        store(out, at + LANES, b)
        store(out, at + 2 * LANES, c)
        store(out, at + 3 * LANES, d)
    for at in range(0, len(biases), LANES):
        store(out, at, load(out, at) * load(scales, at) + load(biases, at))


@kernel
def _rectified(layer: Layer, inputs: Shorts, sums: Vector, out: Shorts) -> None:
    _dense(layer, inputs, sums)
    for at in range(0, len(layer.biases), LANES):
        store(out, at, UNIT * smaller(larger(load(sums, at), 0), CEILING))


@kernel
def infer(network: Network, features: Vector, denoising: bool) -> None:
    weights, sums, cells, joined, size = (
        network.weights,
        network.sums,
        network.cells,
        network.joined,
        len(network.cells),
    )
    for at in range(0, len(features), LANES):
        store(network.inputs, at, UNIT * load(features, at))
    _rectified(weights.entry, network.inputs, sums, joined)
    _dense(weights.gates, joined, sums)
    for at in range(0, size, LANES):
        fresh = sigmoid(load(sums, at)) * (2 * sigmoid(2 * load(sums, 2 * size + at)) - 1)
        cell = sigmoid(load(sums, size + at)) * load(cells, at) + fresh + SMALLEST_CELL
        store(cells, at, larger(smaller(cell, LARGEST_CELL), -LARGEST_CELL))
        store(joined, len(joined) - size + at, UNIT * sigmoid(load(sums, 3 * size + at)) * (2 * sigmoid(2 * cell) - 1))
    _rectified(weights.mixer, joined, sums, network.mixed)
    _dense(weights.echo_head, network.mixed, network.echo)
    if denoising:
        _dense(weights.noise_head, network.mixed, network.noise)
