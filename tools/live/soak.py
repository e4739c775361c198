"""Run live at 48 kHz stereo on a simulated card, or with system audio, while a Python thread hogs the GIL.

Fails if a frame is lost in rtaec's rings, if memory grows, or if the echo is not cancelled. Linux only.
"""

import argparse
import contextlib
import json
import mmap
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec import LiveCanceller
from rtaec.evaluation.scenes import noise, random_paths, speech
from rtaec.live.cards.devices import load_portaudio
from tools.live import sound_servers
from tools.live.simulated_room import running, sound_card
from tools.tool import run_tool

RATE, PIECE_S, AHEAD = 48000, 2, 6  # pieces of far end that are queued ahead
GROWTH_MB = 8.0  # of resident memory, between the second and the last quarter
LEAST_ERLE_DB = 20.0


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 2**20


def _hog(stop: threading.Event, longest: list[float], rest_s: float) -> None:
    """One C call that holds the GIL for a long time and allocates nothing, again and again."""
    while not stop.wait(rest_s):
        began = time.monotonic()
        sum(range(20_000_000))
        longest[0] = max(longest[0], time.monotonic() - began)


@contextlib.contextmanager
def _on_a_card(folder: Path, paths: NDArray[Any], hiss: NDArray[Any], synchronous: bool) -> Iterator[LiveCanceller]:
    with sound_card(folder, RATE, paths[None], hiss, synchronous) as card:
        os.environ.update(card.environment)
        with LiveCanceller("room", loudspeakers=2) as live:
            yield live
        load_portaudio()._terminate()  # now, since at exit it would abort for want of the server


@contextlib.contextmanager
def _beside_a_player(
    folder: Path, paths: NDArray[Any], hiss: NDArray[Any], kind: str, far_end: NDArray[Any], seconds: float
) -> Iterator[LiveCanceller]:
    with soundfile.SoundFile(folder / "far.wav", "w", RATE, 2) as file:
        while file.frames < (seconds + AHEAD * PIECE_S) * RATE:
            file.write(far_end.reshape(-1, 2))
    with getattr(sound_servers, kind)(folder) as server:
        server.plug("speakers"), server.plug("mic")
        os.environ.clear()
        os.environ.update(server.environment)
        with (
            server.room("speakers", "mic", paths, hiss),
            LiveCanceller("mic", system_audio="speakers", loudspeakers=0) as live,
            running(["paplay", "-d", "speakers", folder / "far.wav"], server.environment),
        ):
            yield live


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, metavar="S")
    parser.add_argument("--synchronous", action="store_true", help="let the server wait for late clients")
    parser.add_argument(
        "--system-audio", choices=("pipewire", "pulseaudio"), help="let another program play, on this sound server"
    )
    parser.add_argument("--rest", type=float, default=0, metavar="S", help="between two holds of the GIL (default 0)")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    far_end = np.stack([speech(rng, 60, RATE, voice) for voice in ("assistant", "caller")], 1).reshape(
        -1, PIECE_S * RATE, 2
    )
    paths, hiss = random_paths(rng, 2, RATE) / 2, noise(rng, RATE, -70)
    stop, longest, memory, erle = threading.Event(), [0.0], list[float](), []
    with tempfile.TemporaryDirectory() as folder:
        if args.system_audio:
            opened = _beside_a_player(Path(folder), paths, hiss, args.system_audio, far_end, args.seconds)
        else:
            opened = _on_a_card(Path(folder), paths, hiss, args.synchronous)
        with opened as live:
            threading.Thread(target=_hog, args=(stop, longest, args.rest), daemon=True).start()
            count = 0
            while live.stats.seconds < args.seconds:
                while not args.system_audio and count < len(memory) + AHEAD:
                    live.play(far_end[count % len(far_end)])
                    count += 1
                live.read_with_far_end(PIECE_S * RATE)
                memory.append(_resident_mb())
                erle.append(live.stats.erle_db)
            stop.set()
    quarters, stats = [float(np.median(part)) for part in np.array_split(memory, min(4, len(memory)))], live.stats
    result = {
        "seconds": stats.seconds, "lost_frames": stats.lost_frames, "server_dropouts": stats.dropouts,
        "longest_gil_hold_s": longest[0], "resident_mb_by_quarter": quarters, "median_erle_db": float(np.median(erle)),
        "least_erle_db": min(erle[len(erle) // 4 :]), "delay_ms": stats.delay_ms, "load": stats.real_time_factor,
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
