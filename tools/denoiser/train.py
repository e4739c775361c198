"""The training loop. It resumes from its checkpoint with the same result, and exports as it goes."""

import copy
import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rtaec.dsp.denoise.scale import BANDS
from rtaec.errors import InputError
from tools.denoiser.export import export
from tools.denoiser.loss import losses
from tools.denoiser.network import Memory, Net
from tools.denoiser.scenes import FRAMES, HOPS, Scenes, draw_batches
from tools.denoiser.sounds import Corpus
from tools.train.optimiser import Muon
from tools.train.train import keep_memory

BATCHES, CHUNK = 3, 64  # a round draws so many batches of scenes, and they take turns with so many frames
ROUND_STEPS = BATCHES * FRAMES // CHUNK
PEAK_RATE, WARM_STEPS, WEIGHT_DECAY = 6e-3, 50, 0.04
STEADY_SHARE = 0.15  # of the run, after which the learning rate falls in a line to zero
# A buried voice is learnt best under its full weight in the loss, but the network then hedges on noise that is alone.
# So a short polish follows the run, with a learning rate of its own and only a share of that weight.
POLISH_SHARE, POLISH_RATE, POLISH_VOICE = 0.05, 1.5e-3, 0.15
LARGEST_GRADIENT = 0.1
AVERAGED_STEPS = 200  # the exported weights are a running mean over about this many
SAVE_ROUNDS = 20


def _carried_over(rng: np.random.Generator, memory: Memory | None) -> Memory | None:
    """Half of the scenes begin with what the last one has left in the LSTMs, as later parts of a long stream do."""
    if memory is None:
        return None
    rows = torch.from_numpy(rng.random(sum(HOPS.values())) < 0.5)[:, None]
    bands = rows.repeat_interleave(BANDS, 0)
    return tuple(part * kept for part, kept in zip(memory, (rows, rows, bands, bands), strict=True))


def _chunk(scenes: Scenes, start: int) -> list[Tensor]:
    return [torch.from_numpy(part[:, start : start + CHUNK]).transpose(0, 1).contiguous() for part in scenes]


class Trainer:
    def __init__(self, rounds: int) -> None:
        torch.manual_seed(0)
        self.net, self.rounds, self.step = Net(), rounds, 0
        self.mean = copy.deepcopy(self.net)
        matrices, vectors = ([p for p in self.net.parameters() if p.ndim == axes] for axes in (2, 1))
        self.optimisers = Muon(matrices, WEIGHT_DECAY, torch.float32), torch.optim.Adam(vectors, betas=(0.9, 0.98))
        self.memories: list[Memory | None] = [None] * BATCHES

    def _parts(self) -> list[Any]:
        return [self.net, self.mean, *self.optimisers]

    def save(self, path: Path) -> None:
        saved = self.rounds, self.step, self.memories, [part.state_dict() for part in self._parts()]
        torch.save(saved, partial := path.with_suffix(".partial"))
        partial.replace(path)

    def resume(self, path: Path) -> None:
        rounds, self.step, self.memories, states = torch.load(path)
        if rounds != self.rounds:
            raise InputError(f"{path} is of a run of {rounds} rounds; ask for that, or use a new folder")
        for part, state in zip(self._parts(), states, strict=True):
            part.load_state_dict(state)

    @property
    def polish_rounds(self) -> int:
        return int(POLISH_SHARE * self.rounds)

    def _learning_rate(self) -> float:
        steps = self.rounds * ROUND_STEPS
        if self.step < steps:
            return PEAK_RATE * min(1, (self.step + 1) / WARM_STEPS, (1 - self.step / steps) / (1 - STEADY_SHARE))
        return POLISH_RATE * (1 - (self.step - steps) / (self.polish_rounds * ROUND_STEPS))

    def _descend(self, loss: Tensor) -> None:
        self.net.zero_grad()
        loss.backward()
        rate, self.step = self._learning_rate(), self.step + 1
        if torch.nn.utils.clip_grad_norm_(self.net.parameters(), LARGEST_GRADIENT).isfinite():
            for optimiser in self.optimisers:
                optimiser.param_groups[0]["lr"] = rate
                optimiser.step()
        for mean, now in zip(self.mean.parameters(), self.net.parameters(), strict=True):
            mean.data.lerp_(now.data, max(1 / AVERAGED_STEPS, 10 / (self.step + 9)))

    def run_round(self, corpus: Corpus) -> list[dict[str, float]]:
        """Returns each step's losses."""
        rng, told = np.random.default_rng(self.step), []
        self.memories = [_carried_over(rng, memory) for memory in self.memories]
        batches = draw_batches(rng, corpus, BATCHES)
        for start in range(0, FRAMES, CHUNK):
            for number, scenes in enumerate(batches):
                points, frame, powers = _chunk(scenes, start)
                logits, memory = self.net(points, frame, self.memories[number])
                self.memories[number] = tuple(part.detach() for part in memory)
                parts = losses(functional.logsigmoid(logits), powers)
                if self.step >= self.rounds * ROUND_STEPS:
                    parts["voice"] = POLISH_VOICE * parts["voice"]
                self._descend(torch.stack([*parts.values()]).sum())
                told.append({name: part.item() for name, part in parts.items()})
        return told


def train(corpus: Corpus, work: Path, rounds: int, threads: int) -> None:
    log, trainer, checkpoint = logging.getLogger("rtaec"), Trainer(rounds), work / "denoiser.pt"
    keep_memory()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    if checkpoint.exists():
        trainer.resume(checkpoint)
    rounds += trainer.polish_rounds
    for first in range(trainer.step // ROUND_STEPS, rounds, SAVE_ROUNDS):
        began, stop = time.monotonic(), min(rounds, first + SAVE_ROUNDS)
        told = [step for _ in range(first, stop) for step in trainer.run_round(corpus)]
        export(work / "denoiser.npz", trainer.mean.layers(), trainer.mean.places.detach().numpy())
        trainer.save(checkpoint)
        left_min = (time.monotonic() - began) / (stop - first) * (rounds - stop) / 60
        means = ", ".join(f"{name} {1000 * np.mean([step[name] for step in told]):.2f}" for name in told[0])
        log.info("round %d, %.0f min left: %s", stop, left_min, means)
    log.info("the weights are in %s; copy them to models/ to use them", work / "denoiser.npz")
