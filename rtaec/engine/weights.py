"""The file that holds the suppressor's weights. docs/model-card.md describes it."""

import functools
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.suppress.features import FEATURES, FEATURES_VERSION
from rtaec.dsp.suppress.network import BIN_UNITS, ECHO_OUTPUTS, LAYERS, MOST_INPUTS, NOISE_OUTPUTS, Weights
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.errors import RtaecError
from rtaec.jit.simd import TILE
from rtaec.support.paths import shipped

MODEL_VERSION = 2
VERSIONS = {"rtaec_model_version": MODEL_VERSION, "features_version": FEATURES_VERSION}


def _fits(arrays: dict[str, NDArray[Any]]) -> bool:
    """Kernels check no bounds, so every size is checked here."""
    entry, gates, mixer = (len(arrays[f"{name}.biases"]) for name in LAYERS[:3])
    joined = entry + gates // 4
    shapes = (entry, FEATURES), (gates, joined), (mixer, joined), (ECHO_OUTPUTS, mixer), (NOISE_OUTPUTS, mixer)
    for name, shape in zip(LAYERS, (*shapes, (BIN_UNITS, TERMS), (2, BIN_UNITS)), strict=True):
        weights, *vectors = (arrays[f"{name}.{part}"] for part in ("weights", "scales", "biases"))
        if (weights.dtype, weights.shape) != (np.int8, shape):
            return False
        if any((v.dtype, v.shape) != (np.float32, shape[:1]) or not np.isfinite(v).all() for v in vectors):
            return False
    return max(joined, mixer) <= MOST_INPUTS and all(size and not size % TILE for size in (entry, gates, mixer))


def read_model(path: Path) -> dict[str, NDArray[Any]]:
    advice = "reinstall rtaec, or export the weights again with this version's tools"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        for key, version in VERSIONS.items():
            if int(arrays[key]) != version:
                raise RtaecError(f"{path} has {key} {arrays[key]}, but this rtaec needs {version}; {advice}")
        if not _fits(arrays):
            raise RtaecError(f"the weights in {path} do not fit this rtaec's network; {advice}")
    except FileNotFoundError as error:
        raise RtaecError(f"the suppressor's weights {path} are missing; {advice}") from error
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        NotImplementedError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise RtaecError(f"the suppressor's weights {path} are damaged; {advice}") from error
    return arrays


@functools.cache
def shipped_weights() -> Weights:
    return Weights(read_model(shipped("models") / "suppressor.npz"))
