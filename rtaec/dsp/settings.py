"""The settings that any thread may change in mid-stream. The stream takes them up before each block."""

import math
from collections.abc import Sequence

import numpy as np

from rtaec.dsp.denoise.denoiser import set_depth
from rtaec.dsp.gain_control import aim_at
from rtaec.dsp.step import Engine
from rtaec.dsp.suppress.gains import set_strengths
from rtaec.jit.atomics import acquire, release
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Doubles2, Indices, State

KEYS = ("suppression", "suppression_in_talk", "denoise_db", "agc_dbfs")  # of the configuration. Exports number them
SUPPRESSION, IN_TALK, DENOISE_DB, AGC_DBFS = range(len(KEYS))
ACCEPTED, OUT_OF_RANGE, NOT_FOR_PAPER = 0, -1, -2
DENOISE_DB_PER_S = 100.0  # at which a new depth is reached: soon, and yet the noise fades and does not jump


class Settings(State):
    wanted: (
        Indices  # by key: the bits of a float64, so that it can be written atomically. NaN turns the gain control off
    )
    ranges: Doubles2  # (keys, 2): the least and the most
    denoise_db: float  # on its way to what is wanted
    denoise_step_db: float  # per block

    def __init__(self, values: Sequence[float | None], ranges: Sequence[tuple[float, float]], block_s: float) -> None:
        self.wanted = np.array([math.nan if value is None else value for value in values], np.float64).view(np.int64)
        self.ranges, self.denoise_step_db = np.array(ranges, np.float64), DENOISE_DB_PER_S * block_s


@kernel
def want(settings: Settings, key: int, value: float) -> bool:
    """From any thread. False if there is no such key, or the value is out of its range."""
    if not 0 <= key < len(settings.wanted):
        return False
    turns_off = key == AGC_DBFS and math.isnan(value)
    if not (turns_off or settings.ranges[key, 0] <= value <= settings.ranges[key, 1]):
        return False
    release(settings.wanted, key, int(np.float64(value).view(np.int64)))
    return True


@kernel
def _wanted(settings: Settings, key: int) -> float:
    return float(np.int64(acquire(settings.wanted, key)).view(np.float64))


@kernel
def apply_settings(settings: Settings, engine: Engine) -> None:
    """Before every block, since a stage that has started afresh has forgotten them."""
    depth_db, step_db = _wanted(settings, DENOISE_DB), settings.denoise_step_db
    if engine.meters.samples > 0:
        depth_db = min(settings.denoise_db + step_db, max(settings.denoise_db - step_db, depth_db))
    settings.denoise_db = depth_db
    if len(engine.default):
        strength, in_talk = _wanted(settings, SUPPRESSION), _wanted(settings, IN_TALK)
        for output in range(len(engine.default[0].suppressors)):
            suppressor = engine.default[0].suppressors[output]
            set_strengths(suppressor.gains, strength, in_talk)
            set_depth(suppressor.denoiser, depth_db)
        aim_at(engine.agc, _wanted(settings, AGC_DBFS))
