"""The speed and memory figures of docs/performance.md, as ratios within one run on one core."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import dataclasses
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rtaec import Config, EchoCanceller
from rtaec.bank.named import find_bank
from rtaec.bank.simulate import simulate_bank
from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.kalman.filter import Kalman, adapt, predict
from rtaec.dsp.subspace.neighbours import NeighbourSearch, find_neighbours
from rtaec.evaluation.bench import benchmark, blocks, call_times, scene
from rtaec.evaluation.peers import PEERS
from rtaec.jit.kernels import prepare
from rtaec.jit.state import zeros
from tools.paper.data import EXPERIMENTS, RECIPE, Talkers
from tools.paper.experiments import during, run_experiment
from tools.tool import markdown_table, run_tool

SECONDS = 60.0
DEFAULT, PAPER = Config(), Config.load("paper")


def best_s(function: Callable[[], object], calls: int = 20) -> float:
    return min(timeit.repeat(function, number=calls, repeat=15)) / calls


def block_ms(result: dict[str, Any]) -> float:
    return float(result["real_time_factor"] * result["budget_ms"])


def against_peers() -> Iterator[list[str]]:
    for label, config, rate, loudspeakers in (
        ("16 kHz mono", DEFAULT, 16000, 1), ("16 kHz mono, `linear`", Config(linear=True), 16000, 1),
        ("16 kHz mono, `denoise_db`", Config(denoise_db=20), 16000, 1),
        ("48 kHz mono", DEFAULT, 48000, 1), ("48 kHz stereo", DEFAULT, 48000, 2),
    ):  # fmt: skip
        result = benchmark(config, rate, loudspeakers, 1, None, SECONDS, peers=True)
        ratios = (
            f"{result['peers'][name]['rtaec_over_peer']:.2f}" if name in result["peers"] else "" for name in PEERS
        )
        yield [label, f"{result['real_time_factor']:.4f}", *ratios]


def starts() -> Iterator[list[str]]:
    """Wall time of whole processes, with a cache of their own."""
    stream = ["-c", "import rtaec; rtaec.EchoCanceller()"]
    with tempfile.TemporaryDirectory() as folder:
        for label, words in (
            ("the first `EchoCanceller()`", stream), ("`rtaec compile` after that", ["-m", "rtaec", "compile", "-q"]),
            ("a later `EchoCanceller()`", stream),
        ):  # fmt: skip
            began = time.monotonic()
            subprocess.run([sys.executable, *words], env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True)
            yield [label, f"{time.monotonic() - began:.1f}"]


def bank_search(large: str) -> Iterator[list[str]]:
    bank = find_bank("paper-room")
    matrix = np.array(bank.spectra).reshape(len(bank.spectra), -1)
    pass_ms = 1000 * best_s(lambda: matrix @ matrix[0])
    small_ms, large_ms = (block_ms(benchmark(PAPER, 8000, 2, 1, name, SECONDS)) for name in ("paper-room", large))
    yield [
        "KF-ASP block, K = 5000, against one NumPy pass",
        f"{small_ms:.3f} / {pass_ms:.3f} ms = {small_ms / pass_ms:.2f}",
    ]
    yield ["KF-ASP block, K = 50,000 against 5000", f"{large_ms:.3f} / {small_ms:.3f} ms = {large_ms / small_ms:.2f}"]
    small_s, large_s = (best_s(partial(EchoCanceller, 8000, 2, 1, name, PAPER), 1) for name in ("paper-room", large))
    yield ["opening, K = 50,000 against 5000", f"{1000 * large_s:.1f} / {1000 * small_s:.1f} ms"]
    configs = {"shortlist": PAPER, "exhaustive": dataclasses.replace(PAPER, search="exhaustive")}
    for label, name, trials in (("5000", "paper-room", 15), ("50,000", large, 4)):
        runs = (
            run_experiment(e, find_bank(name), Talkers(None), trials, configs, lambda _: None) for e in EXPERIMENTS[:3]
        )
        gaps = np.concatenate([during(run["shortlist"][:, 0] - run["exhaustive"][:, 0], 0, 10) for run in runs])
        spread = f"mean {gaps.mean():+.2f} dB; {np.sum(np.abs(gaps) <= 0.1)} of {len(gaps)} trials within 0.1 dB"
        yield [f"shortlist minus exhaustive ERLE, K = {label}", spread]


def long_runs() -> Iterator[list[str]]:
    mic, far_end = (blocks(signal, 512) for signal in scene(DEFAULT, 16000, 1, 1, None, SECONDS))
    canceller, silence = EchoCanceller(), np.zeros_like(mic)
    speech_s = [call_times(canceller.process, mic, far_end).sum() for _ in range(10)]
    silence_s = [call_times(canceller.process, silence, silence).sum() for _ in range(60)]
    yield ["ten minutes against their first", f"{np.mean(speech_s) / speech_s[0]:.2f} of the time per second"]
    yield ["then an hour of silence, against speech", f"{np.mean(silence_s) / speech_s[0]:.2f} of the time per second"]
    tracemalloc.start()
    for _ in range(10):
        call_times(canceller.process, mic, far_end)
    yield ["memory kept by ten more minutes", f"{tracemalloc.get_traced_memory()[0]} bytes"]
    tracemalloc.stop()


def hot_loops() -> Iterator[list[str]]:
    """Bytes that each loop must read and write, per second, against NumPy on an array of that size."""
    far, kalman = DelayLine(2, 512, 24, 0), Kalman(2, 512, 24, 1, 10**9)
    bank, spectrum = find_bank("paper-room"), zeros(2, 513)
    search = NeighbourSearch(bank.spectra.reshape(len(bank.spectra), -1), bank.links, 80, 0, True)
    size = kalman.weights.nbytes
    for name, function, moved, held in (
        ("`predict`, 48 kHz stereo", partial(prepare(predict), kalman.weights, far, spectrum), 2 * size, 2 * size),
        ("`adapt`, 48 kHz stereo", partial(prepare(adapt), kalman, far, spectrum, 1.0), 9 * size, 3 * size),
        ("exhaustive search, K = 5000", lambda: find_neighbours(search), search.matrix.nbytes, search.matrix.nbytes),
    ):
        a, b = np.ones((2, held // 8), np.float32)
        ours, limit = moved / best_s(function) / 1e9, held / best_s(partial(np.dot, a, b)) / 1e9
        yield [name, f"{ours:.0f} GB/s against {limit:.0f} GB/s for a BLAS dot product = {ours / limit:.2f}"]


def costs(large: str) -> Iterator[list[str]]:
    for rate, loudspeakers, microphones, config, bank, note in (
        (8000, 1, 1, DEFAULT, None, ""), (16000, 1, 1, DEFAULT, None, ""), (48000, 1, 1, DEFAULT, None, ""),
        (16000, 1, 1, Config(tail_ms=64), None, "64 ms tail"),
        (16000, 1, 1, Config(tail_ms=1024), None, "1024 ms tail"),
        (16000, 1, 1, Config.load("low-latency"), None, "low-latency"),
        (16000, 2, 1, DEFAULT, None, ""), (16000, 4, 1, DEFAULT, None, ""), (16000, 8, 1, DEFAULT, None, ""),
        (16000, 2, 8, DEFAULT, None, ""), (16000, 1, 8, DEFAULT, None, ""),
        (48000, 2, 1, DEFAULT, None, ""), (48000, 2, 1, Config.load("low-latency"), None, "low-latency"),
        (16000, 2, 1, DEFAULT, "demo-room", "K = 120"), (16000, 2, 1, DEFAULT, "paper-room", "K = 5000"),
        (16000, 2, 1, DEFAULT, large, "K = 50,000"), (48000, 2, 1, DEFAULT, "paper-room", "K = 5000"),
        (8000, 2, 1, PAPER, "paper-room", "paper, K = 5000"),
        (8000, 2, 1, dataclasses.replace(PAPER, search="exhaustive"), "paper-room", "the same, exhaustive"),
    ):  # fmt: skip
        result = benchmark(config, rate, loudspeakers, microphones, bank, SECONDS)
        yield [
            str(rate // 1000),
            f"{loudspeakers} x {microphones}",
            note,
            f"{result['real_time_factor']:.4f}",
            f"{result['worst_ms'] / result['budget_ms']:.3f}",
            f"{result['state_mb']:.0f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers-only", action="store_true", help="only the first table")
    args, began = parser.parse_args(), time.monotonic()
    print(markdown_table(["case", "RTF", *(f"over {name}" for name in PEERS)], against_peers()), flush=True)
    if args.peers_only:
        return
    print(markdown_table(["start", "wall, s"], starts()), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RTAEC_CACHE"] = folder
        recipe, large = Path(folder, "large.yaml"), Path(folder, "large.npz")
        recipe.write_text(yaml.safe_dump(dataclasses.asdict(RECIPE) | {"positions": 50_000}))
        simulate_bank(recipe, large)
        print(markdown_table(["case", "result"], [*bank_search(str(large)), *long_runs()]), flush=True)
        header = ["kHz", "loudspeakers x microphones", "settings", "RTF", "worst block", "state, MB"]
        print(markdown_table(header, costs(str(large))))
        print(markdown_table(["loop", "throughput"], hot_loops()))
    print(f"measured in {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    run_tool(main)
