"""The one immutable, validated configuration. docs/configuration.md describes each key."""

import contextlib
import dataclasses
import math
import numbers
import os
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeAlias

from rtaec.errors import InputError
from rtaec.support.decoding import check_keys, read_mapping, without_version
from rtaec.support.paths import shipped

CONFIG_VERSION = 1
PRESETS = ("default", "low-latency", "recognition", "paper")
BLOCK_MULTIPLE = 16  # samples; the kernels work in bands of this many bins
RATE_RANGE_HZ = (8000, 192_000)
LATE_MARGIN_MS = 20  # advised on top of a late far end's lag, so that the filter starts before the echo
MAX_MIC_DELAY_MS, MAX_DELAY_MS, MAX_TAIL_MS = 2000, 10000, 2000
LATENCY_RANGE_MS = (2, 500)  # of a device's buffer; the echo must still come within the default max_delay_ms
MAX_CHANNELS = 8  # loudspeakers, and microphones


def _within(default: Any, low: float, high: float) -> Any:
    return dataclasses.field(default=default, metadata={"range": (low, high)})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Settings of the canceller. `Config()` is the default preset; `Config.load` reads the others."""

    method: Literal["adaptive", "published"] = "adaptive"
    block: int | None = _within(512, 32, 4096)
    block_ms: float = _within(10.0, 4, 80)
    tail_ms: float | None = _within(256.0, 8, MAX_TAIL_MS)
    mic_delay_ms: float = _within(0.0, 0, MAX_MIC_DELAY_MS)
    search: Literal["shortlist", "exhaustive"] = "shortlist"

    beamform: bool = False
    linear: bool = False
    suppression: float = _within(1.0, 0, 4)
    suppression_in_talk: float = _within(1.0, 0, 1)
    denoise_db: float = _within(0.0, 0, 40)
    agc_dbfs: float | None = _within(None, -40, -10)
    delay_ms: float | None = _within(None, -30000, 30000)
    max_delay_ms: float = _within(1000.0, 0, MAX_DELAY_MS)
    correct_drift: bool = True
    learn_limit: int = _within(200, 1, 100_000)

    transition: float = _within(0.9999, 0.5, 1)
    weight_smoothing: float = _within(0.9, 0, 1)
    noise_smoothing: float = _within(0.5, 0, 0.9999)
    uncertainty: float = _within(0.01, 1e-9, 1e6)
    uncertainty_with_bank: float = _within(0.1, 1e-9, 1e6)
    weight_power: float = _within(0.035, 0, 1e6)
    neighbours: int = _within(80, 1, 1024)
    distance: Literal["kalman", "euclidean"] = "kalman"
    projection: Literal["soft", "hard"] = "soft"
    prior_scale: float = _within(5.0, 1e-6, 1e6)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.block is not None and self.block % BLOCK_MULTIPLE:
            nearest = round(self.block / BLOCK_MULTIPLE) * BLOCK_MULTIPLE
            raise InputError(f"block must be a multiple of {BLOCK_MULTIPLE}, not {self.block}; try {nearest}")

    @classmethod
    def load(cls, preset: str = "default", file: str | os.PathLike[str] | None = None, **keys: Any) -> "Config":
        """A preset, overridden by a YAML file and then by `keys`."""
        if preset not in PRESETS:
            raise InputError(f"there is no preset {preset!r}; choose from {', '.join(PRESETS)}")
        config = cls()
        for path in (shipped("configs") / f"{preset}.yaml", *([] if file is None else [Path(file)])):
            config = overridden(config, read_mapping(path), str(path))
        return overridden(config, keys, "settings")


ConfigLike: TypeAlias = Config | Mapping[str, Any] | str | os.PathLike[str] | None


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    kinds = typing.get_args(field.type) or (field.type,)
    word = value.strip().lower() if isinstance(value, str) else ""
    if typing.get_origin(field.type) is Literal:
        valid, wanted = word in kinds, " or ".join(map(str, kinds))
        value = word if valid else value
    elif bool in kinds:
        value = {"true": True, "false": False}.get(word, value)  # in quotes
        valid, wanted = isinstance(value, bool), "true or false"
    else:
        if value is None and type(None) in kinds:
            return None
        low, high = field.metadata["range"]
        wanted = f"a {'whole ' if int in kinds else ''}number from {low:g} to {high:g}"
        with contextlib.suppress(ValueError):
            value = float(value) if isinstance(value, str) else value  # a number in quotes
        number: Any = value if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
        valid = low <= number <= high and (float in kinds or number == int(number))
        value = (int if int in kinds else float)(number) if valid else value
    if not valid:
        raise InputError(f"{field.name} must be {wanted}, not {value!r:.60}")
    return value


def overridden(config: Config, keys: Mapping[Any, Any], source: str) -> Config:
    """`config` with `keys` changed. Errors name `source`."""
    changes = without_version(keys, CONFIG_VERSION, source)
    check_keys(changes, (field.name for field in dataclasses.fields(config)), source)
    try:
        return dataclasses.replace(config, **changes)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def as_config(config: ConfigLike, preset: str = "default") -> Config:
    """Accept a Config, a preset's name, or a mapping of keys or a YAML file, which override `preset`."""
    if isinstance(config, Config):
        return config
    if config is None or isinstance(config, Mapping):
        return overridden(Config() if preset == "default" else Config.load(preset), config or {}, "config")
    if isinstance(config, str) and not (Path(config).suffix or Path(config).exists()):
        return Config.load(config)
    if isinstance(config, str | os.PathLike):
        return Config.load(preset, config)
    raise InputError(f"config must be a Config, a dict, a preset's name or a file, not {config!r:.60}")


def block_frames(config: Config, rate: int) -> int:
    """`block`, or else the longest block that lasts at most `block_ms`."""
    return config.block or BLOCK_MULTIPLE * int(config.block_ms * rate / 1000 / BLOCK_MULTIPLE)


def output_channels(config: Config, microphones: int) -> int:
    return 1 if config.beamform else microphones


def partition_count(config: Config, rate: int) -> int:
    """The tail in whole blocks, rounded up."""
    return math.ceil(round((config.tail_ms or 0) * rate / 1000) / block_frames(config, rate)) or 1
