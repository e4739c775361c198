"""Muon, by Jordan and others: momentum whose matrices are made nearly orthogonal before each step.

PyTorch's own always computes in bfloat16, which takes most of a step's time on processors that emulate it.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.9
QUINTIC, ROUNDS = (3.4445, -4.775, 2.0315), 5  # a Newton-Schulz iteration that brings singular values near one
ADAM_SIZE = 0.2  # the usual RMS of Adam's update, so that both can share a learning rate


def orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix, (first, third, fifth) = matrix / (matrix.norm() + 1e-12), QUINTIC
    for _ in range(ROUNDS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=third, alpha=fifth), matrix, beta=first)
    return matrix


class Muon(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[Tensor], weight_decay: float, precision: torch.dtype) -> None:
        super().__init__(matrices, {"lr": 0.0})
        self._weight_decay, self._precision = weight_decay, precision

    @torch.no_grad()
    def step(self, _closure: Any = None) -> Any:
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            mean = self.state[matrix].setdefault("mean", torch.zeros_like(matrix)).lerp_(matrix.grad, 1 - MOMENTUM)
            update = orthogonalised(matrix.grad.lerp(mean, MOMENTUM).to(self._precision))
            matrix.mul_(1 - rate * self._weight_decay).sub_(
                update, alpha=rate * ADAM_SIZE * math.sqrt(max(matrix.shape))
            )
