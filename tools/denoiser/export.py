"""Writing the denoiser's weights as the product's file."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from rtaec.dsp.denoise.scale import BANDS
from rtaec.engine.weights import DENOISER
from tools.train.export import Layers, rounded, write_model


def export(path: Path, layers: Layers, places: NDArray[Any]) -> None:
    write_model(path, rounded(layers, {}) | {"places": places.reshape(BANDS, -1)}, DENOISER)
