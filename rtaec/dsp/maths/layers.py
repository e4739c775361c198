"""The layers that both networks are made of. Weights are int8 and activations int16, so that they stay in the cache."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, TILE, int8_products, larger, load, packed, sigmoid, smaller, store
from rtaec.jit.state import Shorts, State, Vector, aligned

UNIT = 2048.0  # an activation of one, as int16
CEILING = 15.0  # of a rectifier, so that it fits int16
MOST_INPUTS = 512  # of a layer that takes rectifiers: their sum then fits int32. Features are a quarter as large
LARGEST_CELL = 50.0  # far beyond saturation; a cell that counted up for hours would take as long to come down
SMALLEST_CELL = 1e-12  # added so that a decaying cell never turns denormal
PARTS = ("weights", "scales", "biases")  # of a layer in a file: output = scales * (weights @ input) + biases


class Layer(State):
    weights: Shorts  # packed, two in each
    scales: Vector
    biases: Vector

    def __init__(self, arrays: Mapping[str, NDArray[Any]], name: str) -> None:
        weights, scales, biases = (arrays[f"{name}.{part}"] for part in PARTS)
        padding = -len(weights) % TILE
        self.weights = aligned(packed(np.pad(weights, ((0, padding), (0, 0)))))
        self.scales, self.biases = np.pad(scales / np.float32(UNIT), (0, padding)), np.pad(biases, (0, padding))


def activations(*shape: int) -> NDArray[Any]:
    return aligned(np.zeros(shape, np.int16))


@kernel
def quantise(values: Vector, out: Shorts) -> None:
    for at in range(0, len(values), LANES):
        store(out, at, UNIT * load(values, at))


@kernel
def dense(layer: Layer, inputs: Shorts, out: Vector) -> None:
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
def rectify(sums: Vector, out: Shorts) -> None:
    for at in range(0, len(sums), LANES):
        store(out, at, UNIT * smaller(larger(load(sums, at), 0), CEILING))


@kernel
def rectified(layer: Layer, inputs: Shorts, sums: Vector, out: Shorts) -> None:
    """`sums` is scratch."""
    dense(layer, inputs, sums)
    rectify(sums[: len(layer.biases)], out)


@kernel
def step_lstm(gates: Layer, joined: Shorts, sums: Vector, cells: Vector) -> None:
    """`joined` holds the input and then the last output, which this replaces. Gates: input, forget, new, output."""
    size = len(cells)
    dense(gates, joined, sums)
    for at in range(0, size, LANES):
        fresh = sigmoid(load(sums, at)) * (2 * sigmoid(2 * load(sums, 2 * size + at)) - 1)
        cell = sigmoid(load(sums, size + at)) * load(cells, at) + fresh + SMALLEST_CELL
        store(cells, at, larger(smaller(cell, LARGEST_CELL), -LARGEST_CELL))
        store(joined, len(joined) - size + at, UNIT * sigmoid(load(sums, 3 * size + at)) * (2 * sigmoid(2 * cell) - 1))
