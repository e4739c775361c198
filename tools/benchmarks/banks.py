"""Measure what a bank earns: simulated, measured, learnt and wrong ones, and on real devices."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec import cancel_echo
from rtaec.bank.convert import resample
from rtaec.bank.file import write_bank
from rtaec.bank.sources import read_responses
from rtaec.evaluation.measures import erle_db, window_powers
from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise
from tools.benchmarks.clips import Clip, read_clips
from tools.paper.data import RATE as PAPER_RATE
from tools.paper.data import Talkers, true_paths
from tools.tool import markdown_table, run_tool

RATE, SECONDS, TRIALS, SPANS_S = 16000, 12, 8, ((0.5, 2.0), (2.0, 5.0), (8.0, 12.0))
LONG_S, FIRST_WINDOWS, WORTH_DB = 20, 8, 1  # a window lasts a quarter of a second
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


def _first_seconds(clip: Clip, start: int, bank: Path | None) -> float:
    """The dB by which the linear output is under the microphone, once the far end has started."""
    mic, far_end = clip.mic[start:], clip.far_end[start:]
    powers = window_powers(far_end, clip.rate)
    first = int(np.argmax(powers > powers.mean() / 10))
    out = cancel_echo(mic, far_end, clip.rate, bank=bank, config=LINEAR)
    before, after = (window_powers(x, clip.rate)[first : first + FIRST_WINDOWS].sum() for x in (mic, out))
    return float(10 * np.log10(before / after))


def device_table(recordings: Path, folder: Path) -> str:
    """Clips whose names end alike come from one device. Without the true echo, compare what is left."""
    clips, rows = [clip for clip in read_clips(recordings) if clip.scenario != "nst"], []
    halves = [
        (clip, len(clip.mic) // 2, clip, len(clip.mic) // 2) for clip in clips if len(clip.mic) >= LONG_S * clip.rate
    ]
    others = [
        (a, len(a.mic), b, 0) for a in clips for b in clips
        if a is not b and a.rate == b.rate and a.name.partition("_")[2] == b.name.partition("_")[2]
    ]  # fmt: skip
    for label, starts in (
        (f"halfway through a clip of {LONG_S} s or more", halves),
        ("on the same device's other clip", others),
    ):
        results, learnt = [], 0
        for first, stop, second, start in starts:
            (bank := folder / "device.npz").unlink(missing_ok=True)
            cancel_echo(first.mic[:stop], first.far_end[:stop], first.rate, learn=bank)
            results.append([_first_seconds(second, start, used) for used in (None, bank if bank.exists() else None)])
            learnt += bank.exists()
        if results:
            (cold, warm), gains = np.mean(results, 0), np.diff(results)
            counts = len(results), learnt, np.sum(gains > WORTH_DB), np.sum(gains < -WORTH_DB)
            rows.append([label, f"{cold:.1f}", f"{warm:.1f}", *map(str, counts)])
    header = ["a new start", "cold, dB", "with the bank, dB", "starts", "with something learnt"]
    return markdown_table([*header, f"over {WORTH_DB} dB better", f"over {WORTH_DB} dB worse"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, metavar="DIR", help="one file per talker (default: synthetic voices)")
    parser.add_argument("--rooms", type=Path, nargs="*", default=[], metavar="FILE", help="measured responses")
    parser.add_argument("--recordings", type=Path, metavar="DIR", help="see tools/benchmarks/clips.py")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print(simulated_table(Talkers(args.speech), args.rooms, Path(folder)))
        if args.recordings is not None:
            print(device_table(args.recordings, Path(folder)))


if __name__ == "__main__":
    run_tool(main)
