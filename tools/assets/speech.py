"""Speak the demo's three voices with espeak-ng, into rtaec/evaluation/speech."""

import io
import subprocess
from pathlib import Path

import numpy as np
import soundfile
import soxr

RATE = 16000
PEAK = 0.7
FOLDER = Path(__file__).resolve().parents[2] / "rtaec" / "evaluation" / "speech"
VOICES = {
    "assistant": (
        "en-us+f3",
        "Good morning. The forecast says sunshine until lunch, with showers and a fresh breeze this evening. "
        "You have three meetings, and the first begins at half past nine.",
    ),
    "caller": (
        "en-gb+m3",
        "Sorry to join so late, the bridge was shut for repairs. I measured both shelves yesterday, "
        "and the shorter one just fits beside the window, if we move the chair.",
    ),
    "user": (
        "en-gb-scotland+m1",
        "Wait, stop for a second. Could you push the first one back by an hour? "
        "And please remind me to buy six oranges, some cheese and a jar of honey.",
    ),
}


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for name, (voice, text) in VOICES.items():
        spoken = subprocess.run(
            ["espeak-ng", "-v", voice, "-s", "165", "--stdout", text], capture_output=True, check=True
        )
        audio, rate = soundfile.read(io.BytesIO(spoken.stdout))
        audio = soxr.resample(audio, rate, RATE)
        soundfile.write(FOLDER / f"{name}.flac", PEAK * audio / np.abs(audio).max(), RATE, "PCM_16")


if __name__ == "__main__":
    main()
