"""Measure what a bank earns: simulated, measured, learnt and wrong ones, and on real devices."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec import EchoCanceller, cancel_echo
from rtaec.bank.convert import resample
from rtaec.bank.file import write_bank
from rtaec.bank.sources import read_responses
from rtaec.evaluation.measures import erle_db, window_powers
from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise
from tools.compare_peers import read_clips
from tools.paper.data import RATE as PAPER_RATE
from tools.paper.data import Talkers, true_paths
from tools.tool import markdown_table, run_tool

RATE, SECONDS, TRIALS, SPANS_S = 16000, 12, 8, ((0.5, 2.0), (2.0, 5.0), (8.0, 12.0))
LINEAR = {"linear": True}

# label, true paths at RATE, bank, signal-to-noise ratio in dB
Case = tuple[str, NDArray[Any], str | Path, float]


def _scene(talkers: Talkers, rng: np.random.Generator, paths: NDArray[Any], snr_db: float) -> tuple[Any, Any, Any]:
    """(far end, echo, noise) at a random latency."""
    far_end = np.stack(talkers.draw(rng, SECONDS, RATE)[: len(paths)], 1)
    echo = at_level(echo_of(far_end, paths, rng.uniform(0.02, 0.1) * RATE), SPEECH_DBFS)
    return far_end, echo, noise(rng, len(echo), SPEECH_DBFS - snr_db)


def cases(talkers: Talkers, rng: np.random.Generator, rooms: list[Path], folder: Path) -> Iterator[Case]:
    paths = resample(true_paths(rng), PAPER_RATE, RATE)
    for snr_db in (5, 40):
        yield "simulated: paper-room", paths, "paper-room", snr_db
    yield "wrong: demo-room used in the paper's room", paths, "demo-room", 40
    for room in rooms:
        rirs, rate, _ = read_responses(room)[0]
        spot = rng.integers(len(rirs))
        paths = resample(rirs[spot], rate, RATE)
        write_bank(folder / "others.npz", np.delete(rirs, spot, 0), rate, room.name)
        for snr_db in (5, 40):
            yield f"measured: {room.stem}, own position left out", paths, folder / "others.npz", snr_db
        far_end, echo, hiss = _scene(talkers, rng, paths, 40)
        (learnt := folder / "learnt.npz").unlink(missing_ok=True)
        cancel_echo(echo + hiss, far_end, RATE, learn=learnt)
        yield f"learnt: {room.stem}, one earlier run of {SECONDS} s", paths, learnt, 40


def simulated_table(talkers: Talkers, rooms: list[Path], folder: Path) -> str:
    rng, results = np.random.default_rng(0), dict[tuple[str, float], list[Any]]()
    for _ in range(TRIALS):
        for label, paths, bank, snr_db in cases(talkers, rng, rooms, folder):
            far_end, echo, hiss = _scene(talkers, rng, paths, snr_db)
            lefts = [cancel_echo(echo + hiss, far_end, RATE, bank=used, config=LINEAR) - hiss for used in (None, bank)]
            results.setdefault((label, snr_db), []).append(
                [[erle_db(echo, x, RATE, *s) for x in lefts] for s in SPANS_S]
            )
    rows = [
        [label, f"{snr_db:g}", *(f"{cold:.1f} -> {warm:.1f}" for cold, warm in np.mean(trials, 0))]
        for (label, snr_db), trials in results.items()
    ]
    return markdown_table(["bank", "SNR, dB", *(f"ERLE {start:g}-{stop:g} s" for start, stop in SPANS_S)], rows)


def device_table(recordings: Path, folder: Path) -> str:
    """Clips whose names end alike come from one device. Without the true echo, compare what is left."""
    clips, rows = read_clips(recordings), []
    for first, second in ((a, b) for a in clips for b in clips if a is not b):
        if first.name.rpartition("_")[2] != second.name.rpartition("_")[2] or first.rate != second.rate:
            continue
        (bank := folder / "device.npz").unlink(missing_ok=True)
        cancel_echo(first.mic, first.far_end, first.rate, learn=bank)
        if not bank.exists():
            rows.append([first.name, second.name, "nothing was learnt", "", ""])
            continue
        powers = []
        for used in (None, bank):
            canceller = EchoCanceller(second.rate, bank=used, config=LINEAR)
            out = canceller.process(second.mic, second.far_end)[canceller.latency :]
            powers.append(10 * np.log10(window_powers(out, second.rate)))
        gain = powers[0] - powers[1]
        rows.append(
            [first.name, second.name, f"{gain[:12].mean():.1f}", f"{gain[:12].max():.1f}", f"{gain[12:].mean():.1f}"]
        )
    return markdown_table(
        ["learnt on", "started on", "first 3 s, mean", "first 3 s, best quarter second", "later, mean"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, metavar="DIR", help="one file per talker (default: synthetic voices)")
    parser.add_argument("--rooms", type=Path, nargs="*", default=[], metavar="FILE", help="measured responses")
    parser.add_argument("--recordings", type=Path, metavar="DIR", help="as for compare_peers.py")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print(simulated_table(Talkers(args.speech), args.rooms, Path(folder)))
        if args.recordings is not None:
            print(device_table(args.recordings, Path(folder)))


if __name__ == "__main__":
    run_tool(main)
