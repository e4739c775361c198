"""Writing a network's weights as the product's file, and reading them back."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.network import LAYERS
from rtaec.engine.weights import VERSIONS, read_model

LARGEST = 127


def quantised(weights: NDArray[Any], inputs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """int8 weights and a scale per row. Each column's rounding is made up for in the later ones, as far as
    these sample `inputs` say that they are correlated with it (the method of GPTQ, by Frantar and others).
    """
    left, scales = weights.astype(float), np.abs(weights).max(1) / LARGEST + 1e-12
    moments = inputs.T.astype(float) @ inputs
    upper = np.linalg.cholesky(np.linalg.inv(moments + 1e-3 * np.diag(moments).mean() * np.eye(len(moments)))).T
    whole = np.zeros(weights.shape, np.int8)
    for column in range(len(upper)):
        whole[:, column] = np.rint(left[:, column] / scales).clip(-LARGEST, LARGEST)
        left -= np.outer((left[:, column] - whole[:, column] * scales) / upper[column, column], upper[column])
    return whole, scales.astype(np.float32)


def export(path: Path, layers: dict[str, tuple[NDArray[Any], NDArray[Any]]], inputs: dict[str, NDArray[Any]]) -> None:
    arrays: dict[str, Any] = dict(VERSIONS)
    for name, (weights, biases) in layers.items():
        whole, scales = quantised(weights, inputs[name])
        arrays |= {f"{name}.weights": whole, f"{name}.scales": scales, f"{name}.biases": biases.astype(np.float32)}
    np.savez_compressed(partial := path.with_suffix(".partial.npz"), **arrays)
    read_model(partial)
    partial.replace(path)


def exported(path: Path) -> dict[str, tuple[NDArray[Any], NDArray[Any]]]:
    """The layers that `export` wrote, as they were rounded."""
    arrays = read_model(path)
    return {
        name: (arrays[f"{name}.weights"] * arrays[f"{name}.scales"][:, None], arrays[f"{name}.biases"])
        for name in LAYERS
    }
