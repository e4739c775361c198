"""The denoiser's network in PyTorch. rtaec/dsp/denoise/network.py runs the same, and has its diagram."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rtaec.dsp.denoise.features import CONTRAST
from rtaec.dsp.denoise.network import CONTEXT, ENTRY, HEAD_ROWS, SEEN, SHAPES
from rtaec.dsp.denoise.scale import BAND_POINTS, BANDS
from rtaec.dsp.maths.layers import CEILING
from tools.train.export import Layers

RECURRENT = ("whole", "band")
Memory = tuple[Tensor, ...]  # output and cells of the one LSTM, then of the other


def _layer(name: str) -> nn.Module:
    outputs, inputs = SHAPES[name]
    if name not in RECURRENT:
        return nn.Linear(inputs, outputs)
    cells = outputs // 4
    lstm = nn.LSTM(inputs - cells, cells)
    lstm.bias_hh_l0.data[cells : 2 * cells] += torch.linspace(0, 3, cells)  # memories of many lengths
    return lstm


def _rectified(sums: Tensor) -> Tensor:
    return functional.hardtanh(sums, 0, CEILING)


class Net(nn.ModuleDict):
    def __init__(self) -> None:
        super().__init__({name: _layer(name) for name in SHAPES})
        self.places = nn.Parameter(torch.zeros(BANDS * ENTRY))
        self["head"].weight.data *= 0.1

    def forward(self, points: Tensor, frame: Tensor, memory: Memory | None) -> tuple[Tensor, Memory]:
        """From features (frames, rows, ...) to logits (frames, rows, POINTS)."""
        frames, rows = points.shape[:2]
        seen = functional.pad(points, (CONTEXT, CONTEXT)).unfold(3, SEEN, BAND_POINTS).transpose(2, 3).flatten(3)
        entered = _rectified(self["entry"](seen).flatten(2) + self.places)
        gathered = torch.cat([_rectified(self["gather"](entered)), frame], 2)
        whole, whole_memory = self["whole"](gathered, memory and memory[:2])
        parts = entered, _rectified(self["spread"](whole))
        joined = torch.cat([part.view(frames, rows * BANDS, -1) for part in parts], 2)
        remembered, band_memory = self["band"](joined, memory and memory[2:])
        head = self["head"](_rectified(self["mixer"](torch.cat([joined, remembered], 2))))
        terms = functional.pad(points[:, :, CONTRAST:], (0, 0, 1, 0), value=1.0).unflatten(3, (BANDS, BAND_POINTS))
        logits = (head.view(frames, rows, BANDS, HEAD_ROWS, BAND_POINTS) * terms.transpose(2, 3)).sum(3)
        return logits.flatten(2), (*whole_memory, *band_memory)

    def layers(self) -> Layers:
        """Weights and biases as the product lays them out."""
        layers = {}
        for name, layer in self.items():
            if name in RECURRENT:
                pair = torch.cat([layer.weight_ih_l0, layer.weight_hh_l0], 1), layer.bias_ih_l0 + layer.bias_hh_l0
            else:
                pair = layer.weight, layer.bias
            layers[name] = pair[0].detach().numpy(), pair[1].detach().numpy()
        return layers
