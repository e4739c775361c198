"""Run rtaec, SpeexDSP and WebRTC AEC3 on real recordings, and rate each with AECMOS (1 to 5).

The folder holds pairs NAME_mic and NAME_far (or NAME_lpb) at 16 or 48 kHz. A name tells the scenario
as the AEC Challenge's do (farend, doubletalk, nearend), or by starting with st, dt or nst.
"""

import argparse
import functools
import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec import cancel_echo
from rtaec.errors import InputError, require
from rtaec.evaluation.peers import PEERS, run_peer
from rtaec.offline.pair_list import find_pairs
from rtaec.progress import progress
from rtaec.samples import fit_frames
from tools.tool import markdown_table, run_tool

SCENARIOS = {"dt": "doubletalk|^dt", "nst": "nearend|^nst", "st": "farend|^st"}
ROWS = (("st", "echo_mos", "far end only: echo"), ("dt", "echo_mos", "double talk: echo"),
        ("dt", "deg_mos", "double talk: voice"), ("nst", "deg_mos", "near end only: voice"))  # fmt: skip
SPEEX_FRAME_S, SPEEX_TAIL_MS = 0.016, 256


class Clip(NamedTuple):
    name: str
    scenario: str
    rate: int
    mic: NDArray[Any]
    far_end: NDArray[Any]


def read_clips(folder: Path) -> list[Clip]:
    clips = []
    for inputs, _ in find_pairs(folder):
        name = inputs.mic.stem[: -len("_mic")]
        scenario = next((key for key, pattern in SCENARIOS.items() if re.search(pattern, name.lower())), None)
        try:
            (mic, rate), (far_end, far_rate) = (soundfile.read(path) for path in (inputs.mic, *inputs.far_end))
        except soundfile.LibsndfileError as error:
            raise InputError(str(error)) from error
        if scenario is None or rate != far_rate or rate not in (16000, 48000) or mic.ndim + far_end.ndim > 2:
            raise InputError(f"{inputs.mic}: each pair must be mono, at 16 or 48 kHz, and named for its scenario")
        clips.append(Clip(name, scenario, rate, mic, fit_frames(far_end[:, None], len(mic))[:, 0]))
    return clips


@functools.cache
def _judge(rate: int) -> Any:
    return require("speechmos.aecmos", "peers", "AECMOS").AECMOS(f"aecmos_{rate // 1000}kHz")


def rate_output(clip: Clip, out: NDArray[Any]) -> dict[str, float]:
    """As in the challenge, only the later part of a 48 kHz clip is rated."""
    frames = len(out)
    later = {"st": frames // 2, "dt": (frames + 15 * clip.rate) // 2, "nst": 0}[clip.scenario]
    start = later if clip.rate == 48000 and later < frames - clip.rate else 0
    parts = {"lpb": clip.far_end, "mic": clip.mic, "enh": out}
    return dict(
        _judge(clip.rate)({k: x[start:].clip(-1, 1).astype(np.float32) for k, x in parts.items()}, clip.scenario)
    )


def outputs(clip: Clip) -> dict[str, NDArray[Any]]:
    results = {"untouched": clip.mic}
    for name, kind in PEERS.items():
        results[name] = run_peer(
            kind(clip.rate, 1, round(SPEEX_FRAME_S * clip.rate), SPEEX_TAIL_MS), clip.mic, clip.far_end
        )
    for name, preset in (("rtaec", "default"), ("rtaec low-latency", "low-latency")):
        results[name] = cancel_echo(clip.mic, clip.far_end, clip.rate, config=preset)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, required=True, metavar="DIR")
    clips = read_clips(parser.parse_args().recordings)
    logging.getLogger().setLevel(logging.ERROR)
    ratings: dict[tuple[int, str], list[tuple[str, dict[str, dict[str, float]]]]] = defaultdict(list)
    with progress("rating", len(clips)) as advance:
        for clip in clips:
            rated = {name: rate_output(clip, out) for name, out in outputs(clip).items()}
            ratings[clip.rate, clip.scenario].append((clip.name, rated))
            advance(1)
    rows, losses = [], []
    for rate in (16000, 48000):
        for scenario, score, label in ROWS:
            if group := ratings[rate, scenario]:
                means = [np.mean([each[name][score] for _, each in group]) for name in rated]
                rows.append([f"{rate // 1000} kHz, {label}", str(len(group)), *(f"{mean:.2f}" for mean in means)])
            for name, each in group:
                best = max(PEERS, key=lambda peer: each[peer][score])
                if (gap := each[best][score] - each["rtaec"][score]) > 0.05:
                    losses.append([name, label, best, f"{gap:.2f}"])
    print(markdown_table(["AECMOS", "clips", *rated], rows))
    print(markdown_table(["clip on which a peer is over 0.05 better", "rating", "peer", "by"], losses))


if __name__ == "__main__":
    run_tool(main)
