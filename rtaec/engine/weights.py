"""The files that hold the networks' weights. docs/model-card.md describes them."""

import functools
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.denoise import features as denoiser_features
from rtaec.dsp.denoise.network import ENTRY, SHAPES, DenoiserWeights
from rtaec.dsp.denoise.scale import BANDS
from rtaec.dsp.maths.layers import MOST_INPUTS, PARTS
from rtaec.dsp.suppress.features import FEATURES, FEATURES_VERSION
from rtaec.dsp.suppress.network import BIN_UNITS, ECHO_OUTPUTS, LAYERS, NOISE_OUTPUTS, Weights
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.errors import RtaecError
from rtaec.jit.simd import TILE
from rtaec.support.paths import shipped

Arrays = dict[str, NDArray[Any]]
_DAMAGE = OSError, ValueError, TypeError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error


class Model(NamedTuple):
    name: str
    versions: dict[str, int]
    fits: Callable[[Arrays], bool]  # kernels check no bounds, so this checks every size


def _holds_floats(array: NDArray[Any], shape: tuple[int, ...]) -> bool:
    return (array.dtype, array.shape) == (np.float32, shape) and bool(np.isfinite(array).all())


def _holds_layers(arrays: Arrays, shapes: Mapping[str, tuple[int, int]]) -> bool:
    for name, shape in shapes.items():
        weights, *vectors = (arrays[f"{name}.{part}"] for part in PARTS)
        if (weights.dtype, weights.shape) != (np.int8, shape) or not all(_holds_floats(v, shape[:1]) for v in vectors):
            return False
    return True


def _fits_suppressor(arrays: Arrays) -> bool:
    entry, gates, mixer = (len(arrays[f"{name}.biases"]) for name in LAYERS[:3])
    joined = entry + gates // 4
    shapes = (entry, FEATURES), (gates, joined), (mixer, joined), (ECHO_OUTPUTS, mixer), (NOISE_OUTPUTS, mixer)
    if not _holds_layers(arrays, dict(zip(LAYERS, (*shapes, (BIN_UNITS, TERMS), (2, BIN_UNITS)), strict=True))):
        return False
    return max(joined, mixer) <= MOST_INPUTS and all(size and not size % TILE for size in (entry, gates, mixer))


def _fits_denoiser(arrays: Arrays) -> bool:
    return _holds_layers(arrays, SHAPES) and _holds_floats(arrays["places"], (BANDS, ENTRY))


SUPPRESSOR = Model("suppressor", {"rtaec_model_version": 2, "features_version": FEATURES_VERSION}, _fits_suppressor)
DENOISER = Model(
    "denoiser", {"rtaec_denoiser_version": 1, "features_version": denoiser_features.FEATURES_VERSION}, _fits_denoiser
)


def read_model(path: Path, model: Model = SUPPRESSOR) -> Arrays:
    advice = "reinstall rtaec, or export the weights again with this version's tools"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        for key, version in model.versions.items():
            if int(arrays[key]) != version:
                raise RtaecError(f"{path} has {key} {arrays[key]}, but this rtaec needs {version}; {advice}")
        if not model.fits(arrays):
            raise RtaecError(f"the weights in {path} do not fit this rtaec's network; {advice}")
    except FileNotFoundError as error:
        raise RtaecError(f"the {model.name}'s weights {path} are missing; {advice}") from error
    except _DAMAGE as error:
        raise RtaecError(f"the {model.name}'s weights {path} are damaged; {advice}") from error
    return arrays


@functools.cache
def shipped_weights() -> Weights:
    return Weights(read_model(shipped("models") / "suppressor.npz"))


@functools.cache
def shipped_denoiser() -> DenoiserWeights:
    return DenoiserWeights(read_model(shipped("models") / "denoiser.npz", DENOISER))
