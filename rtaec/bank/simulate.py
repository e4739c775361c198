"""Simulated banks from a YAML recipe. docs/banks.md describes its keys."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.file import check_size, write_bank
from rtaec.bank.image_method import SOUND_M_PER_S, absorption, room_response
from rtaec.errors import InputError
from rtaec.support.decoding import check_keys, read_mapping, without_version
from rtaec.support.progress import progress

RECIPE_VERSION = 1
MAX_IMAGES = 5e7  # per response: about a second of work
NEAREST_M = 0.01  # a microphone closer than this to a loudspeaker is a mistake


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A shoebox room, and microphone positions uniform in a segment of a sphere around `centre_m`."""

    rate: int
    taps: int
    positions: int
    seed: int
    t60_s: float
    room_m: list[float]
    loudspeakers_m: list[list[float]]
    centre_m: list[float]
    radius_m: list[float]
    azimuth_deg: list[float]
    elevation_deg: list[float]

    def draw_positions(self, rng: np.random.Generator, count: int) -> NDArray[Any]:
        def uniform(ends: NDArray[Any]) -> NDArray[Any]:
            return rng.uniform(ends.min(), ends.max(), count)

        radius = uniform(np.power(self.radius_m, 3)) ** (1 / 3)
        azimuth, height = (
            uniform(np.radians(self.azimuth_deg)),
            uniform(np.sin(np.radians(self.elevation_deg))),
        )
        flat = np.sqrt(1 - height**2)
        return np.add(self.centre_m, (radius * [flat * np.cos(azimuth), flat * np.sin(azimuth), height]).T)

    def responses(self, mic_m: NDArray[Any], taps: int) -> NDArray[Any]:
        """(loudspeakers, taps) at one position."""
        return np.stack(
            [room_response(self.room_m, self.t60_s, at, mic_m, self.rate, taps) for at in self.loudspeakers_m]
        )


# key -> (shape, least value, description); a shape's -1 is any length
_FORMS: dict[str, tuple[tuple[int, ...], float, str]] = {
    "rate": ((), 1, "a sample rate in Hz"),
    "taps": ((), 1, "a number of taps"),
    "positions": ((), 1, "a number of positions"),
    "seed": ((), 0, "a whole number, 0 or more"),
    "t60_s": ((), 1e-3, "a reverberation time in seconds"),
    "room_m": ((3,), 0.1, "[length, width, height] in metres"),
    "loudspeakers_m": ((-1, 3), 0, "a list of [x, y, z] in metres"),
    "centre_m": ((3,), 0, "[x, y, z] in metres"),
    "radius_m": ((2,), 0, "[least, most] in metres"),
    "azimuth_deg": ((2,), -360, "[least, most] in degrees"),
    "elevation_deg": ((2,), -90, "[least, most] in degrees"),
}
_DEFAULTS = {"seed": 0, "azimuth_deg": [0, 360], "elevation_deg": [-90, 90]}


def _value(path: Path, key: str, given: Any) -> Any:
    shape, least, description = _FORMS[key]
    try:
        array = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(math.nan)
    whole = key != "t60_s" and not shape
    fits = array.ndim == len(shape) and all(n in (m, -1) for n, m in zip(shape, array.shape, strict=True))
    if not fits or not np.all((array >= least) & (array < 2**53)) or (whole and array % 1):
        raise InputError(f"{path}: {key} must be {description}" + ("" if given is None else f", not {given!r:.60}"))
    return int(array) if whole else array.tolist()


def read_recipe(path: Path) -> Recipe:
    keys = _DEFAULTS | without_version(read_mapping(path), RECIPE_VERSION, str(path))
    check_keys(keys, _FORMS, str(path))
    recipe = Recipe(**{key: _value(path, key, keys.get(key)) for key in _FORMS})
    check_size((recipe.positions, len(recipe.loudspeakers_m), recipe.taps), recipe.rate, str(path))
    if (needed := absorption(recipe.room_m, recipe.t60_s)) > 1:
        raise InputError(f"{path}: no walls make this room so dry; t60_s must exceed {needed * recipe.t60_s:.3f}")
    if 4 / 3 * math.pi * (recipe.taps / recipe.rate * SOUND_M_PER_S) ** 3 / math.prod(recipe.room_m) > MAX_IMAGES:
        raise InputError(f"{path}: responses this long have too many reflections to simulate; lower taps")
    if np.any(np.greater(recipe.loudspeakers_m, recipe.room_m)):
        raise InputError(f"{path}: a loudspeaker is outside the room; check loudspeakers_m and room_m")
    return recipe


def simulate_bank(recipe_path: Path, output: Path) -> None:
    recipe = read_recipe(recipe_path)
    mics = recipe.draw_positions(np.random.default_rng(recipe.seed), recipe.positions)
    if np.any((mics < 0) | (mics > recipe.room_m)):
        raise InputError(f"{recipe_path}: microphone positions fall outside the room; check centre_m and radius_m")
    if np.linalg.norm(mics[:, None] - recipe.loudspeakers_m, axis=2).min() < NEAREST_M:
        raise InputError(f"{recipe_path}: a microphone position touches a loudspeaker; check centre_m and radius_m")
    rirs = np.empty((recipe.positions, len(recipe.loudspeakers_m), recipe.taps), np.float32)
    with progress(f"simulating {recipe_path.stem}", len(mics)) as advance:
        for index, mic in enumerate(mics):
            rirs[index] = recipe.responses(mic, recipe.taps)
            advance(1)
    write_bank(output, rirs, recipe.rate, f"simulated from {recipe_path.name}")
