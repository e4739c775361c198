"""The suppressor's network: dense, LSTM, dense on both of those, and two heads. tools/train/network.py is its twin."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.maths.layers import PARTS, Layer, activations, dense, quantise, rectified, step_lstm
from rtaec.dsp.suppress.scales import COARSE, FINE
from rtaec.dsp.suppress.spectra import NOISE_TERMS, TERMS
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import frozen
from rtaec.jit.state import Matrix, Shorts, State, Vector, zeros

TRUNK = ("entry", "gates", "mixer", "echo_head", "noise_head")
LAYERS = (*TRUNK, "bin_layer", "bin_heads")  # the last two are shared by all bins, and gains.py runs them
BIN_UNITS = 12
# A head gives a fine band's offset, and a coarse band's weight for each term. The echo head adds a coarse band's bias
# for each unit of the bins' layer, and two logits: of any sound that is to be kept, and of words.
SOUND = FINE + (TERMS + BIN_UNITS) * COARSE
WORDS = SOUND + 1
ECHO_OUTPUTS, NOISE_OUTPUTS = WORDS + 1, FINE + NOISE_TERMS * COARSE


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
            weights, scales, biases = (arrays[f"{name}.{part}"] for part in PARTS)
            layer = Layer(arrays, name) if name in TRUNK else np.c_[weights * scales[:, None], biases]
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
        self.weights, (self.inputs, self.joined, self.mixed) = weights, map(activations, sizes)
        self.cells, self.sums = zeros(gates // 4), zeros(max(entry, gates, mixer))
        self.echo, self.noise = zeros(len(weights.echo_head.biases)), zeros(len(weights.noise_head.biases))


@kernel
def infer(network: Network, features: Vector) -> None:
    """Up to the head against the echo."""
    weights, sums, joined = network.weights, network.sums, network.joined
    quantise(features, network.inputs)
    rectified(weights.entry, network.inputs, sums, joined)
    step_lstm(weights.gates, joined, sums, network.cells)
    rectified(weights.mixer, joined, sums, network.mixed)
    dense(weights.echo_head, network.mixed, network.echo)


@kernel
def infer_noise(network: Network) -> None:
    """Call after `infer`. This head is far cheaper than the denoiser, and good enough for a beam's mask."""
    dense(network.weights.noise_head, network.mixed, network.noise)
