"""Fit the weights in rtaec/dsp/delay/causality.py to simulated calls, and print them."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.delay.causality import LIMITS, SURE
from rtaec.errors import InputError
from rtaec.offline import tracks
from rtaec.offline.cause import Cues, measure_cues, ridges_of
from rtaec.offline.peaks import SLIP, Peak, find_peaks
from rtaec.support.progress import progress
from tools.causality.calls import FAULTS, RATE, Call, Corpus, Signal, simulate
from tools.tool import run_tool
from tools.train.corpus import SUFFIXES

FILES = 250  # of each kind, at most: decoding more takes longer than the fit
CONTENTS = ((True, False), (True, True), (False, True))  # whether a call has an echo, and a return
FULL_WEIGHT_PEAKS = 4  # a ridge with fewer counts for less, as less audio depends on it
NEWTON_STEPS = 25


def _files(folder: Path) -> list[Path]:
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES)
    if len(paths) < (2 if folder.name == "speech" else 1):
        raise InputError(f"{folder} holds too little audio; docs/model-card.md describes the corpus")
    return paths[:: len(paths) // FILES + 1]


def _track(audio: Signal) -> tracks.Track:
    audio, step = audio.reshape(len(audio), -1).astype(np.float32), tracks.SEGMENT * RATE // tracks.RATE
    segments = iter(np.split(audio, range(step, len(audio), step)))
    return tracks.Track(lambda _: next(segments, audio[:0]), RATE, audio.shape[1])


def _truth(call: Call, peak: Peak) -> int:
    """1 for the echo's peak, -1 for the return's, and 0 for neither."""
    start, count, delay, slip = (n * RATE // tracks.RATE for n in (peak.start, tracks.SEGMENT, peak.delay, SLIP))
    heard = np.arange(start, min(start + count, len(call.mic)))
    delays = call.mic_kept[heard] - call.far_kept[np.clip(heard - delay, 0, len(call.far_kept) - 1)]
    is_echo = call.echo_delay is not None and (np.abs(delays - call.echo_delay) < slip).any()
    is_return = call.return_delay is not None and (np.abs(delays + call.return_delay) < slip).any()
    return int(is_echo) - int(is_return)


def examples(call: Call) -> Iterator[tuple[Cues, int, float]]:
    """Each ridge's cues, its truth, and how much it counts."""
    mic, far_end = _track(call.mic), _track(call.far_end)
    ridges = ridges_of(find_peaks(mic, far_end, lambda: None)[0])
    for ridge, cues in zip(ridges, measure_cues(ridges, mic.powers(), far_end.powers()), strict=True):
        if truth := int(np.sign(sum(_truth(call, peak) for peak in ridge))):
            yield cues, truth, min(1, len(ridge) / FULL_WEIGHT_PEAKS)


def regress(signed: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """Logistic regression without an intercept, on cues times their truth, with a unit prior on each scaled weight."""
    scales = np.sqrt(np.mean(np.square(signed), 0)) + 1e-9
    scaled, weights = signed / scales, np.zeros(len(scales))
    for _ in range(NEWTON_STEPS):
        wrong = 1 / (1 + np.exp(scaled @ weights))
        curvature = (scaled.T * counts * wrong * (1 - wrong)) @ scaled + np.eye(len(weights))
        weights += np.linalg.solve(curvature, scaled.T @ (counts * wrong) - weights)
    return np.asarray(weights / scales)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="with the folders speech, music and rooms; see docs/model-card.md")
    parser.add_argument("--calls", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    corpus, rows = Corpus(*(_files(args.corpus / kind) for kind in Corpus._fields)), list[Any]()
    with progress("simulating", args.calls) as advance:
        for number in range(args.calls):
            rng = np.random.default_rng([args.seed, number])
            rows += examples(simulate(rng, corpus, FAULTS[number % len(FAULTS)], *CONTENTS[number % len(CONTENTS)]))
            advance(1)
    if not rows:
        raise InputError("no call had a sound in both tracks; raise --calls")
    cues, truths, counts = map(np.array, zip(*rows, strict=True))
    signed = np.clip(cues, np.negative(LIMITS), LIMITS) * truths[:, None]
    weights = regress(signed, counts)
    print(f"WEIGHTS = {tuple(weights.round(2).tolist())}")
    for name, truth in ("echoes", 1), ("returns", -1):
        odds = signed[truths == truth] @ weights
        print(f"{len(odds)} {name}: {np.mean(np.abs(odds) < SURE):.1%} unclear, {np.mean(odds <= -SURE):.1%} wrong")


if __name__ == "__main__":
    run_tool(main)
