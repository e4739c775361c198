"""Writing a network's weights as the product's file, and reading them back."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.network import ECHO_OUTPUTS, LAYERS, SOUND, TRUNK, WORDS
from rtaec.engine.weights import SUPPRESSOR, Arrays, Model, read_model
from rtaec.errors import InputError

LARGEST = 127

Layers = dict[str, tuple[NDArray[Any], NDArray[Any]]]  # weights and biases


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


def rounded(layers: Layers, inputs: Arrays) -> Arrays:
    """A layer for which there are no sample `inputs` is simply rounded."""
    arrays: Arrays = {}
    for name, (weights, biases) in layers.items():
        whole, scales = quantised(weights, inputs.get(name, np.eye(weights.shape[1])))
        arrays |= {f"{name}.weights": whole, f"{name}.scales": scales, f"{name}.biases": biases.astype(np.float32)}
    return arrays


def write_model(path: Path, arrays: Arrays, model: Model) -> None:
    contents: dict[str, Any] = model.versions | arrays
    np.savez_compressed(partial := path.with_suffix(".partial.npz"), **contents)
    read_model(partial, model)
    partial.replace(path)


def export(path: Path, layers: Layers, inputs: Arrays) -> None:
    write_model(path, rounded(layers, inputs), SUPPRESSOR)


def exported(path: Path) -> Layers:
    """The layers that `export` wrote, as they were rounded; also those of an earlier version, for `grown`."""
    try:
        with np.load(path) as arrays:
            names = [name for name in LAYERS if name in TRUNK or f"{name}.weights" in arrays]
            return {n: (arrays[f"{n}.weights"] * arrays[f"{n}.scales"][:, None], arrays[f"{n}.biases"]) for n in names}
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} holds no exported weights ({error}); give a file like models/suppressor.npz"
        ) from error


def grown(old: Layers, fresh: Layers) -> Layers:
    """`old` inside the larger network `fresh`, whose further units, features and terms have no effect yet.

    Features and outputs are only ever added at the end, but for the echo head's last, which is a talker's logit.
    """
    if any(np.any(np.greater(old[name][0].shape, fresh[name][0].shape)) for name in old):
        raise InputError("those weights are of a larger network than this one; begin with others, or with none")
    layers = {name: (weights.copy(), biases.copy()) for name, (weights, biases) in fresh.items()}
    layers["bin_heads"][0][:] = layers["bin_heads"][1][:] = 0
    cells, entry = (np.arange(len(old["gates"][1]) // 4), np.arange(len(old["entry"][1])))
    joined = np.r_[entry, len(fresh["entry"][1]) + cells]
    gates = (np.arange(4)[:, None] * (len(fresh["gates"][1]) // 4) + cells).ravel()
    for name, (weights, biases) in old.items():
        rows = gates if name == "gates" else np.arange(len(biases))
        if name == "echo_head" and len(biases) < ECHO_OUTPUTS:
            rows, picks = np.r_[rows[:-1], SOUND, WORDS], np.r_[rows, -1]
            weights, biases = weights[picks], biases[picks]
        columns = joined if name in ("gates", "mixer") else np.arange(weights.shape[1])
        layers[name][0][rows] = 0
        layers[name][0][np.ix_(rows, columns)], layers[name][1][rows] = weights, biases
    return layers
