"""Train the suppressor's network on simulated examples. It resumes from its checkpoint, and exports as it goes."""

import copy
import ctypes
import logging
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rtaec.errors import InputError
from tools.train.batches import Batches
from tools.train.examples import STEPS_PER_UNIT
from tools.train.export import Layers, export, grown
from tools.train.loss import judge, losses
from tools.train.network import PRECISION, Net
from tools.train.optimiser import Muon
from tools.train.supply import MASKS_SHARE, Supply

ROWS = 32
PEAK_RATE, WARM_STEPS, WEIGHT_DECAY = 2e-3, 150, 0.1
BINS_PACE = 5.0  # times that rate for the layer that the bins share, whose few weights must grow far larger
TUNING_RATE = 7e-4  # the peak for weights that are trained already, which a higher one would set back
STEADY_SHARE = 0.3  # of the run, after which the learning rate falls in a line to zero
AVERAGED_STEPS = 300  # the exported weights are a running mean over about this many
REPORT_STEPS, SAVE_STEPS = 250, 500
COMPILED_USES = 4000  # of scenes in all; from here on, fusing the loss saves more than compiling it takes
SAMPLE_EVERY = 7  # the export is fitted to one in so many of the first shard's chunks


def keep_memory() -> None:
    """glibc would hand each large tensor's memory back, and faulting it in again takes a third of the time."""
    if sys.platform == "linux":
        for option in (-1, -3):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, 2**30)


def _export(net: Net, sample: torch.Tensor, path: Path) -> None:
    features = sample[:, ::SAMPLE_EVERY]
    with torch.no_grad():
        joined = net(features, None)[0]
        mixed = net.mix(joined)
    seen = {"entry": features, "gates": joined, "mixer": joined, "echo_head": mixed, "noise_head": mixed}
    export(path, net.layers(), {name: inputs.flatten(0, 1).numpy() for name, inputs in seen.items()})


def _checkpoint(path: Path, size: dict[str, int]) -> dict[str, Any]:
    """All that a step takes over from the last, so that a resumed run ends with the same weights."""
    saved = torch.load(path, weights_only=False) if path.exists() else {"size": size, "step": 0, "states": {}}
    if saved.get("size") != size:
        raise InputError(f"{path} is of a run of another size, {saved.get('size')}; ask for that, or use a new folder")
    return saved


def train(supply: Supply, uses: int, threads: int, begin_with: Layers | None = None) -> None:
    log, work = logging.getLogger("rtaec"), supply.work
    keep_memory()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    saved = _checkpoint(work / "checkpoint.pt", {"scenes": supply.scenes, "uses": uses})
    net, batches, states = Net(), Batches(supply.scene, supply.scenes, uses, ROWS), saved["states"]
    if "sample" not in saved:  # the features of the first shard, which will be deleted
        saved["sample"] = np.concatenate([supply.scene(n)["features"] for n in range(supply.shard_scenes)])
    sample = torch.from_numpy(saved["sample"]).transpose(0, 1) / STEPS_PER_UNIT
    net.fit_inputs(sample.flatten(0, 1))
    if begin_with:
        net.set_layers(grown(begin_with, net.layers()))
    shared = [*net.bin_layer.parameters(), *net.bin_heads.parameters()]
    matrices, vectors = ([p for p in net.parameters() if p.ndim == n and id(p) not in map(id, shared)] for n in (2, 1))
    adam = torch.optim.Adam([{"params": vectors}, {"params": shared, "pace": BINS_PACE}])
    muon = Muon(matrices, WEIGHT_DECAY, PRECISION)
    kept: dict[str, Any] = {"batches": batches, "net": net, "mean": copy.deepcopy(net), "muon": muon, "adam": adam}
    for name in kept.keys() & saved.keys():
        kept[name].load_state_dict(saved[name])
    judging = (
        torch.compile(judge, dynamic=False) if supply.scenes * uses >= COMPILED_USES and shutil.which("g++") else judge
    )
    step, peak = saved["step"], TUNING_RATE if begin_with else PEAK_RATE
    recent, began, done = [], time.monotonic(), batches.progress()
    reported = done
    while done < 1:
        batch, step, before, done = batches.take(), step + 1, done, batches.progress()
        parts, states[batches.lane] = losses(net, batch, states.get(batches.lane), judging)
        net.zero_grad()
        torch.stack([*parts.values()]).sum().backward()
        if torch.nn.utils.clip_grad_norm_(net.parameters(), 0.1).isfinite():
            rate = peak * min(1, step / WARM_STEPS, (1 - before) / (1 - STEADY_SHARE))
            for optimiser in (muon, adam):
                for group in optimiser.param_groups:
                    group["lr"] = rate * group.get("pace", 1)
                optimiser.step()
        for mean, now in zip(kept["mean"].parameters(), net.parameters(), strict=True):
            mean.data.lerp_(now.data, max(1 / AVERAGED_STEPS, 10 / (step + 9)))
        recent.append([part.item() for part in parts.values()])
        if step % REPORT_STEPS == 0 or done == 1:
            means, left_min = (
                1000 * np.mean(recent, 0),
                (time.monotonic() - began) / (done - reported) * (1 - done) / 60,
            )
            told = ", ".join(f"{name} {mean:.2f}" for name, mean in zip(parts, means, strict=True))
            log.info("step %d, %.0f %%, %.0f min left: loss %.2f (%s)", step, 100 * done, left_min, means.sum(), told)
            recent, began, reported = [], time.monotonic(), done
        if before < MASKS_SHARE <= done:
            _export(kept["mean"], sample, supply.masks)
        if step % SAVE_STEPS == 0 or done == 1:
            _export(kept["mean"], sample, work / "suppressor.npz")
            saved |= {name: each.state_dict() for name, each in kept.items()} | {"step": step}
            torch.save(saved, work / "partial.pt")
            (work / "partial.pt").replace(work / "checkpoint.pt")
            supply.discard(batches.first_needed() if done < 1 else supply.scenes)
    log.info("the weights are in %s; copy them to models/ to use them", work / "suppressor.npz")
