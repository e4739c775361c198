"""The time and peak memory of `rtaec process` on a short and a long call in m4a files. Needs Linux or macOS."""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from rtaec.audiofile.writer import audio_writer
from rtaec.errors import RtaecError
from rtaec.evaluation.scenes import echo_of, noise, random_paths, speech
from tools.tool import markdown_table, run_tool

RATE = 48000
TURN_S = 6  # the two sides take turns
DELAY_S, RETURN_S, RETURN_GAIN = 0.03, 0.3, 0.1  # the other side echoes the user, so the search has both to follow
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def write_call(folder: Path, minutes: int) -> None:
    rng = np.random.default_rng(0)
    paths, mine = random_paths(rng, 1, RATE), np.arange(60 * RATE) // (TURN_S * RATE) % 2 == 1
    with (
        audio_writer(folder / "mic.m4a", RATE, 1, "FLOAT") as write_mic,
        audio_writer(folder / "far.m4a", RATE, 1, "FLOAT") as write_far_end,
    ):
        for _ in range(minutes):
            voice = speech(rng, 60, RATE, "user") * mine
            far_end = speech(rng, 60, RATE) * ~mine + RETURN_GAIN * np.roll(voice, round(RETURN_S * RATE))
            mic = voice + echo_of(far_end, paths, DELAY_S * RATE) / 2 + noise(rng, len(voice), -70)
            write_mic(mic[:, None].astype(np.float32))
            write_far_end(far_end[:, None].astype(np.float32))


def measure(folder: Path, output: str) -> tuple[float, float]:
    """The CPU seconds and peak megabytes of a whole process."""
    files = "--mic", folder / "mic.m4a", "--far-end", folder / "far.m4a", "-o", folder / output
    command = [sys.executable, "-m", "rtaec", "process", "-q", *map(str, files)]
    child = os.posix_spawn(sys.executable, command, os.environ)
    _, status, usage = os.wait4(child, 0)
    if status:
        raise RtaecError("rtaec process has failed; see its message above")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * BYTES_PER_RSS_UNIT / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, nargs="+", default=[6, 60])
    rows = []
    for minutes in parser.parse_args().minutes:
        with tempfile.TemporaryDirectory() as name:
            with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
                pool.submit(write_call, Path(name), minutes).result()
            figures = [figure for output in ("out.wav", "out.m4a") for figure in measure(Path(name), output)]
        rows.append([str(minutes), *(f"{figure:.0f}" for figure in figures)])
    print(markdown_table(["minutes", "to WAV: CPU, s", "peak MB", "to m4a: CPU, s", "peak MB"], rows))


if __name__ == "__main__":
    run_tool(main)
