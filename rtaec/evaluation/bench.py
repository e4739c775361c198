"""The benchmark: one Python call per block, on a scene with double talk, a delay jump and a moved microphone."""

import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.convert import resample
from rtaec.bank.named import find_bank
from rtaec.canceller import EchoCanceller
from rtaec.config import Config, block_frames, partition_count
from rtaec.dsp.stopwatch import OUTSIDE, STAGES
from rtaec.engine.running import Core
from rtaec.errors import InputError
from rtaec.evaluation.peers import PEERS, int16_pieces
from rtaec.evaluation.scenes import VOICES, echo_of, noise, random_paths, speech
from rtaec.jit.memory import is_reserved

REPEATS = 3  # each block's time is its least over these, which removes other programs' interruptions
DELAYS_S = (0.03, 0.05, 0.05)  # in each third of the scene; the microphone moves in the last
TALK_SHARE = 0.25  # of every four seconds
NOISE_DBFS = -66.0


def scene(
    config: Config, rate: int, loudspeakers: int, microphones: int, bank: str | None, seconds: float
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """(mic, far end). With a bank the room is the bank's. The paper's filter gets no delay, as it seeks none."""
    rng, frames = np.random.default_rng(0), round(seconds * rate)
    far_end = np.stack([speech(rng, seconds, rate, VOICES[n % 2]) for n in range(loudspeakers)], 1)
    known = None if bank is None else find_bank(bank)

    def place() -> NDArray[Any]:
        if known is None:
            return random_paths(rng, loudspeakers, rate)
        return resample(known.rirs[rng.integers(len(known.rirs))], known.rate, rate)

    def heard() -> NDArray[Any]:
        first, third = place(), np.arange(frames) * 3 // frames
        delays = np.multiply(DELAYS_S, rate * (config.method == "adaptive"))
        echo = np.choose(third, [echo_of(far_end, *form) for form in zip((first, first, place()), delays, strict=True)])
        talking = np.arange(frames) / rate % 4 > 4 * (1 - TALK_SHARE)
        gain = np.std(echo) / np.std(far_end)
        return np.asarray(echo + gain * (talking * speech(rng, seconds, rate, "user") + noise(rng, frames, NOISE_DBFS)))

    return np.stack([heard() for _ in range(microphones)], 1).astype(np.float32), far_end.astype(np.float32)


def blocks(signal: NDArray[Any], block: int) -> NDArray[Any]:
    return signal[: len(signal) // block * block].reshape(-1, block, signal.shape[1])


def call_times(process: Callable[[Any, Any], object], mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
    """Seconds for each of the pieces (pieces, frames, channels)."""
    times, clock = [], time.perf_counter
    for heard, played in zip(mic, far_end, strict=True):
        began = clock()
        process(heard, played)
        times.append(clock() - began)
    return np.array(times)


def _peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _state_bytes(config: Config, rate: int, loudspeakers: int, microphones: int, bank: str | None) -> int:
    """Of one more stream with a paired far end. The far end's history is reserved room, which Python does not trace."""
    tracemalloc.start()
    core = Core(rate, loudspeakers, microphones, bank, config, None)
    traced, history = tracemalloc.get_traced_memory()[0], core.engine.played
    tracemalloc.stop()
    return traced + history.samples[:, : 2 * history.length].nbytes * is_reserved(history.samples)


def _stage_times(core: Core, mic: NDArray[Any], far_end: NDArray[Any]) -> dict[str, float]:
    core.engine.stopwatch.running = True
    total_us = call_times(core.process, mic, far_end).mean() * 1e6
    each_us = core.engine.stopwatch.total_s * 1e6 / len(mic)
    stages = {name: float(each_us[index]) for index, name in enumerate(STAGES) if index != OUTSIDE and each_us[index]}
    return stages | {"Python and buffering": float(total_us - sum(stages.values()))}


def benchmark(
    config: Config, rate: int, loudspeakers: int, microphones: int, bank: str | None, seconds: float,
    *, peers: bool = False, stages: bool = False,
) -> dict[str, Any]:  # fmt: skip
    canceller = EchoCanceller(rate, loudspeakers, microphones, bank, config)
    state_bytes = _state_bytes(config, rate, loudspeakers, microphones, bank)
    block, peak_mb = block_frames(config, rate), _peak_memory_mb()
    tail_ms = 1000 * block * partition_count(config, rate) / rate
    mic, far_end = scene(config, rate, loudspeakers, microphones, bank, seconds)
    ours: list[NDArray[Any]] = []
    theirs: dict[str, list[NDArray[Any]]] = {}
    skipped = {}
    for _ in range(REPEATS):
        canceller.reset()
        ours.append(call_times(canceller.process, blocks(mic, block), blocks(far_end, block)))
        for name, kind in PEERS.items() if peers else ():
            try:
                if microphones > 1:
                    raise InputError("peers are compared with one microphone")
                peer = kind(rate, loudspeakers, block, tail_ms)
            except InputError as error:
                skipped[name] = str(error)
                continue
            theirs.setdefault(name, []).append(
                call_times(peer.process, *(int16_pieces(x, peer.piece) for x in (mic, far_end)))
            )
    times = np.min(ours, 0)
    factor = float(times.mean() * rate / block)
    result: dict[str, Any] = {
        "sample_rate": rate, "loudspeakers": loudspeakers, "microphones": microphones, "block": block,
        "tail_ms": tail_ms, "bank_entries": 0 if bank is None else len(find_bank(bank).rirs), "seconds": seconds,
        "latency_ms": 1000 * canceller.latency / rate, "real_time_factor": factor, "budget_ms": 1000 * block / rate,
        **{name: float(1000 * np.percentile(times, q)) for name, q in
           (("median_ms", 50), ("p99_ms", 99), ("p99_9_ms", 99.9), ("worst_ms", 100))},
        "worst_interrupted_ms": float(1000 * np.max(ours)), "state_mb": state_bytes / 2**20, "process_mb": peak_mb,
    }  # fmt: skip
    if peers:
        factors = {name: float(np.min(runs, 0).sum() / seconds) for name, runs in theirs.items()}
        result["peers"] = {name: {"real_time_factor": f, "rtaec_over_peer": factor / f} for name, f in factors.items()}
        result["peers_skipped"] = skipped
    if stages:
        result["stages_us"] = _stage_times(
            Core(rate, loudspeakers, microphones, bank, config, None), blocks(mic, block), blocks(far_end, block)
        )
    return result
