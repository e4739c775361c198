"""What a voice agent's stream costs a server, against a paired far end in whole blocks. For Linux."""

import asyncio
import collections
import itertools
import logging
import mmap
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soxr
from numpy.typing import NDArray

from rtaec import EchoCanceller
from rtaec.agents.link import AgentLink
from rtaec.evaluation.scenes import echo_of, noise, random_paths, speech
from rtaec.support.samples import from_frames
from tools.tool import markdown_table, run_tool

RATE, TTS_RATE, PASSES, STREAMS = 16000, 24000, 7, 12
TURNS, TURN_S, REPLY_S, USER_S, DELAY_S = 8, 8, 5, 2, 0.25  # the user talks at each turn's end
STEPS_PER_S, STEPS_PER_PIECE = 50, 2  # 20 ms of microphone, and 40 ms of reply


class Call:
    def __init__(self, echo_gain: float) -> None:
        rng = np.random.default_rng(0)
        replies = speech(rng, TURNS * REPLY_S, TTS_RATE).reshape(TURNS, -1)
        played = np.pad(replies, ((0, 0), (0, (TURN_S - REPLY_S) * TTS_RATE))).ravel()
        user = np.pad(
            speech(rng, TURNS * USER_S, RATE, "user").reshape(TURNS, -1), ((0, 0), ((TURN_S - USER_S) * RATE, 0))
        )
        far = soxr.resample(played, TTS_RATE, RATE)
        mic = echo_gain * echo_of(far, random_paths(rng, 1, RATE), DELAY_S * RATE) + user.ravel()
        mic += noise(rng, len(mic), -70)
        self.blocks = [
            tuple(pair) for pair in np.stack([mic, far]).astype(np.float32).reshape(2, -1, 512).swapaxes(0, 1)
        ]
        pieces = from_frames(played, np.int16).reshape(-1, STEPS_PER_PIECE * TTS_RATE // STEPS_PER_S)
        self.played = pieces.reshape(-1, TTS_RATE // STEPS_PER_S)
        self.steps: list[tuple[NDArray[Any], NDArray[Any] | None]] = []
        for step, frame in enumerate(from_frames(mic, np.int16).reshape(-1, RATE // STEPS_PER_S)):
            due = step % STEPS_PER_PIECE == 0 and step / STEPS_PER_S % TURN_S < REPLY_S
            self.steps.append((frame, pieces[step // STEPS_PER_PIECE] if due else None))

    def paired(self) -> Iterator[object]:
        canceller = EchoCanceller(RATE)
        yield None
        for mic, far_end in self.blocks:
            yield canceller.process(mic, far_end)

    def queued(self) -> Iterator[object]:
        canceller = EchoCanceller(RATE)
        yield None
        for mic, piece in self.steps:
            if piece is not None:
                canceller.queue_far_end(piece, TTS_RATE)
            yield canceller.process(mic)

    def captured(self) -> Iterator[object]:
        canceller = EchoCanceller(RATE)
        yield None
        for (mic, _), piece in zip(self.steps, self.played, strict=True):
            canceller.feed_far_end(piece, TTS_RATE)
            yield canceller.process(mic)

    def adapted(self) -> Iterator[object]:
        link, now = AgentLink(None, None, None), 0.0
        asyncio.run(link.prepare(RATE, 1))
        with mock.patch.object(time, "monotonic", lambda: now):  # as if the call took its time
            yield None
            for mic, piece in self.steps:
                if piece is not None:
                    link.play(piece.tobytes(), TTS_RATE, 1)
                now += 1 / STEPS_PER_S
                yield next(link.hear(mic.tobytes(), RATE, 1).__await__(), None)  # it never has to wait
        yield None


def _step_times(steps: Iterator[object]) -> NDArray[Any]:
    return np.diff([time.perf_counter() for _ in steps])


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 2**20


def _held_mb(case: Callable[[], Iterator[object]], alive: list[object]) -> float:
    """What each of many streams has added to the process by its call's end. All stay `alive`, so none reuses memory."""
    before_mb, steps = _resident_mb(), sum(1 for _ in case())
    for _ in range(STREAMS):
        alive.append(stream := case())
        collections.deque(itertools.islice(stream, steps), 0)
    return (_resident_mb() - before_mb) / STREAMS


def rows() -> Iterator[list[str]]:
    """Each step's time is its least over the passes, which removes other programs' interruptions."""
    echoing, headphones = Call(1), Call(0)
    cases = {
        "paired blocks of 512 floats": echoing.paired,
        "`queue_far_end` and `process`": echoing.queued,
        "`feed_far_end` and `process`": echoing.captured,
        "an adapter": echoing.adapted,
        "an adapter, with no echo to find": headphones.adapted,
    }
    passes = [[_step_times(case()) for case in cases.values()] for _ in range(PASSES)]
    least_s = [np.min(times, 0).sum() for times in zip(*passes, strict=True)]
    alive: list[object] = []
    _held_mb(echoing.paired, alive)  # these fill the memory that the passes have freed
    for (label, case), seconds in zip(cases.items(), least_s, strict=True):
        yield [label, f"{seconds / least_s[0]:.2f}", f"{TURNS * TURN_S / seconds:.0f}", f"{_held_mb(case, alive):.1f}"]


def main() -> None:
    logging.getLogger("rtaec").setLevel(logging.ERROR)  # a call without an echo is warned of
    print(markdown_table(["stream", "CPU time", "streams per core", "MB each"], rows()))


if __name__ == "__main__":
    run_tool(main)
