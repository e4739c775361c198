"""The suppressor's network in PyTorch. rtaec/dsp/suppress/network.py and gains.py run the same."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from rtaec.dsp.maths.layers import CEILING
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.gains import HEADROOM
from rtaec.dsp.suppress.network import BIN_UNITS, ECHO_OUTPUTS, NOISE_OUTPUTS, SOUND
from rtaec.dsp.suppress.scales import COARSE, FINE, triangles
from rtaec.dsp.suppress.spectra import NOISE_TERMS, TERMS
from tools.train.examples import PICKED
from tools.train.export import Layers
from tools.train.recording import EVERY

ENTRY, CELLS, MIXER = 256, 192, 192
WHITENING = -0.3  # exponent of the features' covariance: full whitening (-0.5) would raise their rounding too far
# bfloat16 halves a step's time where the processor has it, and is many times slower where it is emulated.
PRECISION = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
_PLAIN = ("mixer", "echo_head", "noise_head", "bin_layer", "bin_heads")
_FINE, _COARSE = (torch.from_numpy(np.ascontiguousarray(triangles(bands)[:, PICKED])) for bands in (FINE, COARSE))


def _spread(outputs: Tensor) -> Tensor:
    """(frames, rows, values * COARSE) to (values, frames, rows, bins)."""
    return outputs.unflatten(2, (-1, COARSE)).permute(2, 0, 1, 3).contiguous() @ _COARSE


def _gain(offsets: Tensor, weights: Tensor, terms: Tensor, own: Tensor) -> Tensor:
    logits = (offsets.contiguous() @ _FINE).float() + own
    for weight, term in zip(_spread(weights), terms, strict=True):
        logits = logits + weight * term
    gain = HEADROOM * torch.sigmoid(logits)
    return gain - (gain.detach() - 1).clamp(0)


class Net(nn.Module):
    centre: Tensor
    whitening: Tensor

    def __init__(self, entry: int = ENTRY, cells: int = CELLS, mixer: int = MIXER) -> None:
        super().__init__()
        self.entry, self.lstm, self.mixer = (
            nn.Linear(FEATURES, entry),
            nn.LSTM(entry, cells),
            nn.Linear(entry + cells, mixer),
        )
        self.echo_head, self.noise_head = nn.Linear(mixer, ECHO_OUTPUTS), nn.Linear(mixer, NOISE_OUTPUTS)
        self.bin_layer, self.bin_heads = nn.Linear(TERMS, BIN_UNITS), nn.Linear(BIN_UNITS, 2)
        self.register_buffer("centre", torch.zeros(FEATURES))
        self.register_buffer("whitening", torch.eye(FEATURES))
        with torch.no_grad():
            self.lstm.bias_hh_l0[cells : 2 * cells] += torch.linspace(0, 3.5, cells)  # memories of many lengths
            for head in (self.echo_head, self.noise_head):
                head.weight.zero_()
                head.bias.zero_()

    def fit_inputs(self, features: Tensor) -> None:
        values, vectors = torch.linalg.eigh(torch.cov(features.T.double()))
        self.centre[:] = features.mean(0)
        self.whitening[:] = vectors * (values + 0.02) ** WHITENING @ vectors.T

    def forward(self, features: Tensor, state: Any) -> tuple[Tensor, Any]:
        """(frames, rows, FEATURES) to what the mixer takes, in the frames that have values per bin."""
        entered = functional.linear(
            features - self.centre.to(features.dtype), self.entry.weight @ self.whitening, self.entry.bias
        )
        entered = functional.hardtanh(entered, 0, CEILING)
        remembered, state = self.lstm(entered, state)
        return torch.cat([entered[EVERY - 1 :: EVERY], remembered[EVERY - 1 :: EVERY]], 2), state

    def mix(self, joined: Tensor) -> Tensor:
        return functional.hardtanh(self.mixer(joined), 0, CEILING)

    def gains(self, joined: Tensor, terms: Tensor, denoised_rows: int) -> tuple[Tensor, Tensor, Tensor]:
        """Against the echo, and against the noise in the first rows; and the echo head's outputs.

        `terms` is (TERMS, frames, rows, bins).
        """
        mixed = self.mix(joined)
        echo, noise = self.echo_head(mixed), self.noise_head(mixed[:, :denoised_rows])
        offsets, weights, biases, _ = echo.tensor_split([FINE, FINE + TERMS * COARSE, SOUND], 2)
        units = _spread(biases + self.bin_layer.bias.repeat_interleave(COARSE).to(biases.dtype))
        units = torch.addmm(units.flatten(1), self.bin_layer.weight, terms.flatten(1)).relu()
        own = (self.bin_heads.weight @ units).view(2, *terms.shape[1:]) + self.bin_heads.bias[:, None, None, None]
        own_terms = terms[-NOISE_TERMS:, :, :denoised_rows]
        denoising = _gain(noise[..., :FINE], noise[..., FINE:], own_terms, own[1, :, :denoised_rows])
        return _gain(offsets, weights, terms, own[0]), denoising, echo

    def layers(self) -> Layers:
        """Weights and biases as the product lays them out."""
        lstm, entry = self.lstm, self.entry.weight @ self.whitening
        layers = {
            "entry": (entry, self.entry.bias - entry @ self.centre),
            "gates": (torch.cat([lstm.weight_ih_l0, lstm.weight_hh_l0], 1), lstm.bias_ih_l0 + lstm.bias_hh_l0),
        } | {name: (getattr(self, name).weight, getattr(self, name).bias) for name in _PLAIN}
        return {name: (weights.detach().numpy(), biases.detach().numpy()) for name, (weights, biases) in layers.items()}

    @torch.no_grad()
    def set_layers(self, layers: Layers) -> None:
        """The inverse of `layers`, for the inputs as they are fitted now."""
        given = {name: tuple(map(torch.from_numpy, pair)) for name, pair in layers.items()}
        weights, biases = given.pop("entry")
        self.entry.weight[:], self.entry.bias[:] = weights @ self.whitening.inverse(), biases + weights @ self.centre
        weights, self.lstm.bias_hh_l0[:] = given.pop("gates")
        self.lstm.weight_ih_l0[:], self.lstm.weight_hh_l0[:] = weights.tensor_split([self.lstm.input_size], 1)
        self.lstm.bias_ih_l0.zero_()
        for name, pair in given.items():
            getattr(self, name).weight[:], getattr(self, name).bias[:] = pair
