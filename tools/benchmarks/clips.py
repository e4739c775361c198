"""A folder of real recordings, and their rating by AECMOS (1 to 5).

It holds pairs NAME_mic and NAME_far (or NAME_lpb) at 16 or 48 kHz. A name tells the scenario as the AEC Challenge's do
(farend, doubletalk, nearend), or by starting with st, dt or nst. A manifest.json, a list of objects with an "id", may
give a clip's "scenario", and the frame "rated_from" at which its rating begins.
"""

import functools
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec.errors import InputError, require
from rtaec.offline.pair_list import find_pairs
from rtaec.support.samples import fit_frames

SCENARIOS = {"dt": "doubletalk|^dt", "nst": "nearend|^nst", "st": "farend|^st"}


class Clip(NamedTuple):
    name: str
    scenario: str
    rate: int
    mic: NDArray[Any]
    far_end: NDArray[Any]
    rated_from: int


def read_clips(folder: Path) -> list[Clip]:
    manifest, clips = folder / "manifest.json", []
    known = {entry["id"]: entry for entry in json.loads(manifest.read_text())} if manifest.exists() else {}
    for inputs, _ in find_pairs(folder):
        name = inputs.mic.stem[: -len("_mic")]
        named = next((key for key, pattern in SCENARIOS.items() if re.search(pattern, name.lower())), None)
        facts = {"scenario": named, "rated_from": 0} | known.get(name, {})
        try:
            (mic, rate), (far_end, far_rate) = (soundfile.read(path) for path in (inputs.mic, *inputs.far_end))
        except soundfile.LibsndfileError as error:
            raise InputError(str(error)) from error
        if not facts["scenario"] or rate != far_rate or rate not in (16000, 48000) or mic.ndim + far_end.ndim > 2:
            raise InputError(f"{inputs.mic}: each pair must be mono, at 16 or 48 kHz, and named for its scenario")
        fitted = fit_frames(far_end[:, None], len(mic))[:, 0]
        clips.append(Clip(name, facts["scenario"], rate, mic, fitted, facts["rated_from"]))
    return clips


@functools.cache
def _judge(rate: int) -> Any:
    return require("speechmos.aecmos", "peers", "AECMOS").AECMOS(f"aecmos_{rate // 1000}kHz")


def rate_output(clip: Clip, out: NDArray[Any]) -> dict[str, float]:
    parts = {"lpb": clip.far_end, "mic": clip.mic, "enh": out}
    rated = {name: part[clip.rated_from :].clip(-1, 1).astype(np.float32) for name, part in parts.items()}
    return dict(_judge(clip.rate)(rated, clip.scenario))
