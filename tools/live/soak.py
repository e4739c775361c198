"""Run live at 48 kHz stereo on a simulated card while a Python thread hogs the GIL.

Fails if a frame is lost in rtaec's rings, if memory grows, or if the echo is not cancelled. Linux only.
"""

import argparse
import json
import mmap
import os
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from rtaec import LiveCanceller
from rtaec.evaluation.scenes import noise, random_paths, speech
from rtaec.live.devices import load_portaudio
from tools.live.simulated_room import sound_card
from tools.tool import run_tool

RATE, PIECE_S, AHEAD = 48000, 2, 6  # pieces of far end that are queued ahead
GROWTH_MB = 8.0  # of resident memory, between the second and the last quarter
LEAST_ERLE_DB = 20.0


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 2**20


def _hog(stop: threading.Event, longest: list[float]) -> None:
    """One C call that holds the GIL for a long time and allocates nothing, again and again."""
    while not stop.is_set():
        began = time.monotonic()
        sum(range(20_000_000))
        longest[0] = max(longest[0], time.monotonic() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, metavar="S")
    parser.add_argument("--synchronous", action="store_true", help="let the server wait for late clients")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    far_end = np.stack([speech(rng, 60, RATE, voice) for voice in ("assistant", "caller")], 1).reshape(
        -1, PIECE_S * RATE, 2
    )
    paths, hiss = random_paths(rng, 2, RATE)[None] / 2, noise(rng, RATE, -70)
    stop, longest, memory, erle = threading.Event(), [0.0], [], []
    with tempfile.TemporaryDirectory() as folder, sound_card(Path(folder), RATE, paths, hiss, args.synchronous) as card:
        os.environ.update(card.environment)
        with LiveCanceller("room", loudspeakers=2) as live:
            for piece in far_end[:AHEAD]:
                live.play(piece)
            threading.Thread(target=_hog, args=(stop, longest), daemon=True).start()
            count = AHEAD
            while live.stats.seconds < args.seconds:
                live.read(PIECE_S * RATE)
                live.play(far_end[count % len(far_end)])
                count += 1
                memory.append(_resident_mb())
                erle.append(live.stats.erle_db)
            stop.set()
        load_portaudio()._terminate()  # now, since at exit it would abort for want of the server
    quarters, stats = [float(np.median(part)) for part in np.array_split(memory, min(4, len(memory)))], live.stats
    result = {
        "seconds": stats.seconds, "lost_frames": stats.lost_frames, "server_dropouts": stats.dropouts,
        "longest_gil_hold_s": longest[0], "resident_mb_by_quarter": quarters, "median_erle_db": float(np.median(erle)),
        "load": stats.real_time_factor,
    }  # fmt: skip
    print(json.dumps(result, indent=2))
    sys.exit(
        bool(
            stats.lost_frames
            or quarters[-1] - quarters[len(quarters) // 3] > GROWTH_MB
            or np.median(erle) < LEAST_ERLE_DB
        )
    )


if __name__ == "__main__":
    run_tool(main)
