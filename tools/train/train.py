"""Train the suppressor's network on simulated examples. Run it again to resume; it exports as it goes."""

import argparse
import copy
import ctypes
import logging
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from rtaec.cli.options import number
from rtaec.errors import require
from tools.tool import run_tool
from tools.train.batches import Batches
from tools.train.examples import STEPS_PER_UNIT
from tools.train.export import export, exported

ROWS = 32
PEAK_RATE, WARM_STEPS, WEIGHT_DECAY = 2e-3, 150, 0.05
TUNING_RATE = 6e-4  # the peak for weights that are trained already, which a higher one would set back
STEADY_SHARE = 0.3  # of the steps, after which the learning rate falls in a line to zero
AVERAGED_STEPS = 300  # the exported weights are a running mean over about this many
REPORT_STEPS, SAVE_STEPS = 250, 1000
SAMPLE_BATCHES = 8  # from which the features' statistics are taken


def _keep_memory() -> None:
    """glibc would hand each large tensor's memory back, and faulting it in again takes a third of the time."""
    if sys.platform == "linux":
        for option in (-1, -3):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, 2**30)


def _export(torch: Any, net: Any, features: Any, path: Path) -> None:
    with torch.no_grad():
        joined = net(features, None)[0]
        mixed = net.mixer(joined).clamp(0)
    seen = {"entry": features, "gates": joined, "mixer": joined, "echo_head": mixed, "noise_head": mixed}
    export(path, net.layers(), {name: inputs.flatten(0, 1).numpy() for name, inputs in seen.items()})


def train(work: Path, steps: int, threads: int, begin_with: Path | None = None) -> None:
    torch, log = require("torch", "train", "training"), logging.getLogger("rtaec")
    from tools.train.network import PRECISION, Net, losses

    _keep_memory()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    if torch.bfloat16 != PRECISION:  # Muon has no option for it, and would take two thirds of a step
        torch.Tensor.bfloat16 = torch.Tensor.clone
    saved = torch.load(work / "checkpoint.pt") if (work / "checkpoint.pt").exists() else {"step": 0}
    net, batches, state = Net(), Batches(work, ROWS, saved["step"]), None
    sample = torch.from_numpy(np.concatenate([batches.take()["features"] for _ in range(SAMPLE_BATCHES)]))
    sample = sample.transpose(0, 1) / STEPS_PER_UNIT
    net.fit_inputs(sample.flatten(0, 1))
    if begin_with:
        net.set_layers(exported(begin_with))
    matrices, vectors = ([p for p in net.parameters() if p.ndim == ndim] for ndim in (2, 1))
    muon = torch.optim.Muon(matrices, weight_decay=WEIGHT_DECAY, momentum=0.9, adjust_lr_fn="match_rms_adamw")
    kept = {"net": net, "mean": copy.deepcopy(net), "muon": muon, "adam": torch.optim.Adam(vectors)}
    for name in kept.keys() & saved.keys():
        kept[name].load_state_dict(saved[name])
    recent, began, peak = [], time.monotonic(), TUNING_RATE if begin_with else PEAK_RATE
    for step in range(saved["step"] + 1, steps + 1):
        parts, state = losses(net, batches.take(), state)
        net.zero_grad()
        torch.stack([*parts.values()]).sum().backward()
        if torch.nn.utils.clip_grad_norm_(net.parameters(), 0.1).isfinite():
            for optimiser in (muon, kept["adam"]):
                optimiser.param_groups[0]["lr"] = peak * min(
                    1, step / WARM_STEPS, (1 - step / (steps + 1)) / (1 - STEADY_SHARE)
                )
                optimiser.step()
        for mean, now in zip(kept["mean"].parameters(), net.parameters(), strict=True):
            mean.data.lerp_(now.data, max(1 / AVERAGED_STEPS, 10 / (step + 9)))
        recent.append([part.item() for part in parts.values()])
        if step % REPORT_STEPS == 0 or step == steps:
            means, left_min = 1000 * np.mean(recent, 0), (time.monotonic() - began) / len(recent) * (steps - step) / 60
            told = ", ".join(f"{name} {mean:.2f}" for name, mean in zip(parts, means, strict=True))
            log.info("step %d of %d, %.0f min left: loss %.2f (%s)", step, steps, left_min, means.sum(), told)
            recent, began = [], time.monotonic()
        if step % SAVE_STEPS == 0 or step == steps:
            torch.save({name: each.state_dict() for name, each in kept.items()} | {"step": step}, work / "partial.pt")
            (work / "partial.pt").replace(work / "checkpoint.pt")
            _export(torch, kept["mean"], sample[:, :ROWS], work / "suppressor.npz")
    log.info("the weights are in %s; copy them to models/ to use them", work / "suppressor.npz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="the folder that tools.train.simulate has filled")
    parser.add_argument("--steps", type=number(int, 1, 10**8), default=25000)
    parser.add_argument("--threads", type=number(int, 1, 256), default=1)
    parser.add_argument("--begin-with", type=Path, metavar="WEIGHTS", help="tune these exported weights further")
    args = parser.parse_args()
    train(args.work, args.steps, args.threads, args.begin_with)


if __name__ == "__main__":
    run_tool(main)
