"""What `beamform` gains over an array's first microphone in simulated rooms, and what it costs."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from rtaec import Config, EchoCanceller, cancel_echo
from rtaec.bank.image_method import room_response
from rtaec.errors import require
from rtaec.evaluation.bench import blocks, call_times, scene
from rtaec.evaluation.scenes import at_level, noise
from tools.paper.data import Talkers
from tools.tool import markdown_table, run_tool

RATE, SECONDS, ROOMS = 16000, 20, 4
VOICE_DBFS, HISS_DBFS, START_S, DELAY_S, RESPONSE_S = -36.0, -75.0, 3, 0.03, 0.25
TALKER_M, FAN_M, LOUDSPEAKER_M = (2, -0.6, 0.5), (1.2, 1, -0.3), (0, 0.05, -0.07)  # from the array's centre
WALK_M = [(2, y, 0.5) for y in np.linspace(-0.8, 0.8, 9)]  # there and back at 0.4 m/s
STRIDE_S = 0.5
COST_SECONDS, COST_PASSES = 20, 5


def ring(count: int, radius_m: float = 0.033) -> NDArray[Any]:
    turns = np.arange(count) * 2 * np.pi / count
    return radius_m * np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)


SHAPES = {
    "2, 66 mm apart": ring(2),
    "4 on a ring of 66 mm": ring(4),
    "4 on a line of 60 cm": np.outer([-0.3, -0.1, 0.1, 0.3], [0, 1, 0]),
    "8 scattered over 12 cm": np.random.default_rng(0).uniform(-0.06, 0.06, (8, 3)) * [1, 1, 0],
}


class Trouble(NamedTuple):
    fan_dbfs: float = -66.0
    echo_dbfs: float = -26.0
    distorts: bool = False
    walks: bool = False


TROUBLES = {
    "fan": Trouble(fan_dbfs=-38),
    "fan, walking": Trouble(fan_dbfs=-38, walks=True),
    "distortion": Trouble(echo_dbfs=-16, distorts=True),
    "quiet": Trouble(),
    "quiet, walking": Trouble(walks=True),
}


class ArrayScene(NamedTuple):
    mic: NDArray[Any]
    far_end: NDArray[Any]
    voice: NDArray[Any]  # at each microphone


class Array:
    """Near the wall of a living room, above its own loudspeaker. Its microphones' gains differ by up to 2 dB."""

    def __init__(self, rng: np.random.Generator, shape_m: NDArray[Any], rate: int = RATE) -> None:
        self._rng, self._rate, self._shape_m = rng, rate, shape_m
        self._size_m, self._t60_s = list(rng.uniform((4, 3.5, 2.4), (6.5, 5, 3))), rng.uniform(0.3, 0.5)
        self._centre_m = rng.uniform((0.5, 1, 0.9), (1, 2.2, 0.9))
        self._gains = 10 ** (rng.uniform(-1, 1, len(shape_m)) / 20)

    def hears(self, sound: NDArray[Any], place_m: ArrayLike) -> NDArray[Any]:
        source_m, taps = self._centre_m + np.asarray(place_m), round(RESPONSE_S * self._rate)
        mics_m = self._centre_m + self._shape_m
        paths = np.stack([room_response(self._size_m, self._t60_s, source_m, at, self._rate, taps) for at in mics_m], 1)
        return np.asarray(signal.oaconvolve(sound[:, None], paths * self._gains, axes=0)[: len(sound)])

    def _hears_walking(self, sound: NDArray[Any]) -> NDArray[Any]:
        last = len(WALK_M) - 1
        place = np.abs(np.arange(len(sound)) / self._rate / STRIDE_S % (2 * last) - last)
        return np.sum([self.hears(sound * (1 - abs(place - n)).clip(0), at) for n, at in enumerate(WALK_M)], 0)

    def scene(self, talkers: Talkers, trouble: Trouble, seconds: float = SECONDS) -> ArrayScene:
        """The far end talks throughout, and the near end from START_S on."""
        rng, (far_end, near, _) = self._rng, talkers.draw(self._rng, seconds, self._rate)
        near[: START_S * self._rate] = 0
        voice = at_level(self._hears_walking(near) if trouble.walks else self.hears(near, TALKER_M), VOICE_DBFS)
        played = np.pad(np.tanh(8 * far_end) if trouble.distorts else far_end, (round(DELAY_S * self._rate), 0))
        echo = at_level(self.hears(played[: len(near)], LOUDSPEAKER_M), trouble.echo_dbfs)
        fan = at_level(self.hears(signal.lfilter([1], [1, -0.8], noise(rng, len(near), 0)), FAN_M), trouble.fan_dbfs)
        return ArrayScene(voice + echo + fan + noise(rng, echo.shape, HISS_DBFS), far_end, voice)


def gains(talkers: Talkers) -> Iterator[list[str]]:
    stoi, rng = require("pystoi", "peers", "ESTOI").stoi, np.random.default_rng(0)

    def scores(mic: NDArray[Any], far_end: NDArray[Any], voice: NDArray[Any]) -> list[float]:
        outputs = (cancel_echo(each, far_end, RATE, config={"beamform": True}) for each in (mic[:, 0], mic))
        return [100 * stoi(voice[:, 0], out, RATE, extended=True) for out in outputs]

    for name, shape_m in SHAPES.items():
        arrays = [Array(rng, shape_m) for _ in range(ROOMS)]
        means = (np.mean([scores(*a.scene(talkers, trouble)) for a in arrays], 0) for trouble in TROUBLES.values())
        yield [name, *(f"{one:.0f} → {beam:.0f}" for one, beam in means)]


def costs() -> Iterator[list[str]]:
    """The two take turns, and each block's time is its least."""
    for rate, microphones in (16000, 2), (16000, 4), (16000, 8), (48000, 4):
        pieces = [blocks(x, Config.block or 0) for x in scene(Config(), rate, 1, microphones, None, COST_SECONDS)]
        cancellers = (
            [EchoCanceller(rate, 1, microphones, config={"beamform": beam}) for beam in (False, True)]
            for _ in range(COST_PASSES)
        )
        times = [[call_times(canceller.process, *pieces) for canceller in pair] for pair in cancellers]
        separate, beam = np.min(times, 0).sum(1) / COST_SECONDS
        yield [str(rate // 1000), str(microphones), f"{separate:.4f}", f"{beam:.4f}", f"{beam / separate:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, metavar="FOLDER", help="of real talkers, in place of synthetic ones")
    parser.add_argument("--cost-only", action="store_true", help="only the first table")
    args = parser.parse_args()
    print(markdown_table(["kHz", "microphones", "RTF, separate", "RTF, beam", "ratio"], costs()), flush=True)
    if not args.cost_only:
        print(markdown_table(["ESTOI, %: first microphone → beam", *TROUBLES], gains(Talkers(args.speech))))


if __name__ == "__main__":
    run_tool(main)
