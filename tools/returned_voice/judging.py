"""Running a call through the canceller, and what the user's turns lose."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from rtaec import EchoCanceller
from rtaec.config import Config
from rtaec.offline.pair import Inputs
from rtaec.offline.process import Job, process_recording
from rtaec.support.samples import Frames
from tools.returned_voice.calls import Call, Setup, draw_setup, make_call

LOST_DB = 6.0  # of a turn: half the voice's amplitude. Its return comes round as echo, so it is always in double talk
PIECE_S = 0.04  # that a stream takes at a time
SECONDS = 40.0


class Verdict(NamedTuple):
    setup: Setup
    lost_db: list[float]  # in each of the user's turns
    warning_codes: tuple[str, ...]  # at the call's end

    @property
    def kept(self) -> bool:
        return max(self.lost_db) <= LOST_DB

    def __str__(self) -> str:
        losses = " ".join(f"{db:.0f}" for db in self.lost_db)
        return f"{self.setup}: {losses} dB lost; {', '.join(self.warning_codes) or 'no warning'}"


def _streamed(setup: Setup, call: Call) -> tuple[Frames, tuple[str, ...]]:
    """Each piece of output is put where its input was, since the latency may grow."""
    canceller, size = EchoCanceller(setup.rate, setup.loudspeakers), round(PIECE_S * setup.rate)
    margin = setup.rate
    out = np.zeros(margin + len(call.mic), np.float32)
    for start in range(0, len(call.mic), size):
        mic, far_end = call.mic[start : start + size], call.far_end[start : start + size]
        if setup.supply == "captured":
            canceller.feed_far_end(far_end)
            piece = canceller.process(mic)
        else:
            piece = canceller.process(mic, far_end)
        out[margin + start - canceller.latency :][: len(piece)] = piece
    return out[margin:], canceller.stats.warning_codes


def _as_files(setup: Setup, call: Call) -> tuple[Frames, tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        mic, far_end, out = (Path(folder, f"{name}.wav") for name in ("mic", "far_end", "out"))
        soundfile.write(mic, call.mic, setup.rate, "FLOAT")
        soundfile.write(far_end, call.far_end, setup.rate, "FLOAT")
        stats = process_recording(Job(Inputs(mic, (far_end,)), out, Config())).stats
        return soundfile.read(out, dtype="float32")[0], stats.warning_codes


def _lost_db(voice: Frames, out: Frames) -> float:
    """Differences favour the frequencies that carry words over the pitch."""
    return float(10 * np.log10(np.diff(voice).var() / (np.diff(out).var() + 1e-20)))


def run_call(seed: int, speech: Path | None = None, seconds: float = SECONDS, **fixed: Any) -> Verdict:
    """`fixed` are fields of the set-up that are not left to the seed."""
    rng = np.random.default_rng(seed)
    setup = dataclasses.replace(draw_setup(rng), **fixed)
    call = make_call(rng, setup, seconds, speech)
    out, codes = _as_files(setup, call) if setup.supply == "files" else _streamed(setup, call)
    return Verdict(setup, [_lost_db(call.voice[turn], out[turn]) for turn in call.turns], codes)
