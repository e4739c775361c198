#!/usr/bin/env python3
"""Measure `rtaec run --linear` on emulated ALSA cards. Linux only."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec.evaluation.scenes import speech
from tools.live.emulated_card import FIRST, Card, build, environment
from tools.tool import markdown_table, run_tool

SPEECH_RATE = 16000
SETTLE_S = 10  # left out of the figures
SPEAKER = Card(outputs=2)
# The microphone's card and the kind of name by which it is opened. A card without outputs gets SPEAKER beside it.
CASES = {
    "one duplex card": (Card(2, 2), "hw"),
    "the same, stalled for 30 ms": (Card(2, 2, stall_ms=30, stall_at_s=20), "hw"),
    "a 16 kHz microphone and a 48 kHz loudspeaker": (Card(1, input_rate=16000), "hw"),
    "a 44.1 kHz microphone as `plughw:`": (Card(1, input_rate=44100), "plughw"),
    "a 16 kHz microphone, 100 ppm fast": (Card(1, input_rate=16000, ppm=100), "hw"),
    "a 16 kHz microphone, 300 ppm slow": (Card(1, input_rate=16000, ppm=-300), "hw"),
}


class Take(NamedTuple):
    mic: NDArray[Any]
    out: NDArray[Any]
    rate: int
    stats: dict[str, Any]

    def erle_db(self, start_s: float) -> tuple[float, float]:
        """From then on: over all, and in the worst second that has echo."""
        seconds = min(len(self.mic), len(self.out)) // self.rate
        before, after = (
            np.square(signal[: seconds * self.rate]).reshape(seconds, -1).mean(1)[round(start_s) :]
            for signal in (self.mic, self.out)
        )
        worst = (before / after)[before > before.mean() / 10].min()
        return float(10 * np.log10(before.sum() / after.sum())), float(10 * np.log10(worst))


def run_command(folder: Path, seconds: float, *options: Any) -> list[str]:
    """One that plays speech, and leaves in the folder what `read_take` reads."""
    soundfile.write(folder / "far.wav", speech(np.random.default_rng(0), seconds, SPEECH_RATE, "caller"), SPEECH_RATE)
    files = {"--far-end": "far.wav", "-o": "out.wav", "--record": "take", "--stats": "stats.json"}
    named = (word for flag, name in files.items() for word in (flag, folder / name))
    return list(map(str, [sys.executable, "-m", "rtaec", "run", "--linear", *named, *options]))


def read_take(folder: Path) -> Take:
    (mic, rate), (out, _) = (soundfile.read(folder / name, dtype="float32") for name in ("take/mic.wav", "out.wav"))
    return Take(mic, out, rate, json.loads((folder / "stats.json").read_text()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300, metavar="S", help="per case (default 300)")
    parser.add_argument("--speed", type=float, default=8, metavar="X", help="at most, over real time (default 8)")
    args, rows = parser.parse_args(), []
    for label, (card, kind) in CASES.items():
        with tempfile.TemporaryDirectory() as name:
            folder, speaker = Path(name), FIRST if card.outputs else FIRST + 1
            command = run_command(folder, args.seconds, "--mic", f"{kind}:{FIRST}", "--speaker", f"hw:{speaker}")
            cards = environment(folder, build(folder), [card, SPEAKER], args.speed)
            subprocess.run(command, env=cards, check=True, capture_output=True)
            take = read_take(folder)
        rows.append([label, *(f"{figure:.0f}" for figure in take.erle_db(SETTLE_S)), str(take.stats["dropouts"])])
    print(markdown_table(["cards", "ERLE, dB", "worst second, dB", "dropouts"], rows))


if __name__ == "__main__":
    run_tool(main)
