"""The suppressor's network in PyTorch, and its loss. rtaec/dsp/suppress/network.py runs the same."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.gains import HEADROOM
from rtaec.dsp.suppress.network import CEILING, ECHO_OUTPUTS, NOISE_OUTPUTS
from rtaec.dsp.suppress.scales import COARSE, FINE, triangles
from rtaec.dsp.suppress.spectra import NOISE_TERMS
from tools.train.examples import EVERY, LEAST_OCTAVE, PICKED, QUIET, STEPS_PER_OCTAVE, STEPS_PER_UNIT, TALK, UNSURE

ENTRY, CELLS, MIXER = 192, 128, 128
WHITENING = -0.3  # exponent of the features' covariance: full whitening (-0.5) would raise their rounding too far
LOUDNESS = 0.2  # exponent from power to what is compared
# Weights of the loss's parts, against the voice that is lost.
ECHO_IN_TALK, ECHO_ALONE = 0.5, 2.0
OVER_FLOOR = 0.004  # per neper of echo over the floor while nobody talks: a detector hears a faint residue
NOISE_KEPT = 0.1  # so that the gain returns to one where there is no echo
DETAIL = 0.02  # voice lost, measured in level alone: intelligibility lives in its weak parts too
TALKER, DENOISING, NOISE_LEFT = 0.015, 0.3, 1.0
ECHOING = 0.05  # residual echo over the floor from which on the far end counts as sounding
CLATTER = 0.5  # share of the noise that counts as echo then
DENOISED_ROWS = 10  # of a batch; the denoiser's head is small, and needs no more
DEPTH = 0.003  # share of the noise's power that the denoiser may leave at no cost
INAUDIBLE = 3e-6  # of the scene's level
# bfloat16 halves a step's time where the processor has it, and is many times slower where it is emulated.
PRECISION = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


class Net(nn.Module):
    centre: Tensor
    whitening: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.entry, self.lstm = nn.Linear(FEATURES, ENTRY), nn.LSTM(ENTRY, CELLS)
        self.mixer = nn.Linear(ENTRY + CELLS, MIXER)
        self.echo_head, self.noise_head = nn.Linear(MIXER, ECHO_OUTPUTS), nn.Linear(MIXER, NOISE_OUTPUTS)
        self.register_buffer("centre", torch.zeros(FEATURES))
        self.register_buffer("whitening", torch.eye(FEATURES))
        with torch.no_grad():
            self.lstm.bias_hh_l0[CELLS : 2 * CELLS] += torch.linspace(0, 3.5, CELLS)  # memories of many lengths

    def fit_inputs(self, features: Tensor) -> None:
        values, vectors = torch.linalg.eigh(torch.cov(features.T.double()))
        self.centre[:] = features.mean(0)
        self.whitening[:] = vectors * (values + 0.02) ** WHITENING @ vectors.T

    def forward(self, features: Tensor, state: Any) -> tuple[Tensor, Any]:
        """(frames, rows, FEATURES) to what the heads take."""
        entered = functional.linear(
            features - self.centre.to(features.dtype), self.entry.weight @ self.whitening, self.entry.bias
        )
        entered = functional.hardtanh(entered, 0, CEILING)
        remembered, state = self.lstm(entered, state)
        return torch.cat([entered, remembered], 2), state

    def heads(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        mixed = functional.hardtanh(self.mixer(joined), 0, CEILING)
        return self.echo_head(mixed), self.noise_head(mixed)

    def layers(self) -> dict[str, tuple[NDArray[Any], NDArray[Any]]]:
        """Weights and biases as the product lays them out."""
        lstm, entry = self.lstm, self.entry.weight @ self.whitening
        layers = {
            "entry": (entry, self.entry.bias - entry @ self.centre),
            "gates": (torch.cat([lstm.weight_ih_l0, lstm.weight_hh_l0], 1), lstm.bias_ih_l0 + lstm.bias_hh_l0),
        } | {
            name: (getattr(self, name).weight, getattr(self, name).bias)
            for name in ("mixer", "echo_head", "noise_head")
        }
        return {name: (weights.detach().numpy(), biases.detach().numpy()) for name, (weights, biases) in layers.items()}

    @torch.no_grad()
    def set_layers(self, layers: dict[str, tuple[NDArray[Any], NDArray[Any]]]) -> None:
        """The inverse of `layers`, for the inputs as they are fitted now."""
        given = {name: tuple(map(torch.from_numpy, pair)) for name, pair in layers.items()}
        weights, biases = given.pop("entry")
        self.entry.weight[:], self.entry.bias[:] = weights @ self.whitening.inverse(), biases + weights @ self.centre
        weights, self.lstm.bias_hh_l0[:] = given.pop("gates")
        self.lstm.weight_ih_l0[:], self.lstm.weight_hh_l0[:] = weights.split([ENTRY, CELLS], 1)
        self.lstm.bias_ih_l0.zero_()
        for name, pair in given.items():
            getattr(self, name).weight[:], getattr(self, name).bias[:] = pair


_FINE, _COARSE = (torch.from_numpy(np.ascontiguousarray(triangles(bands)[:, PICKED])) for bands in (FINE, COARSE))


def _gain(outputs: Tensor, terms: Tensor) -> Tensor:
    """`terms` is (frames, rows, terms, bins)."""
    offsets, weights, _ = outputs.tensor_split([FINE, FINE + terms.shape[2] * COARSE], 2)
    weights = weights.contiguous().unflatten(2, (-1, COARSE)) @ _COARSE
    logits = (offsets.contiguous() @ _FINE).float() + (weights * terms).sum(2).float()
    gain = HEADROOM * torch.sigmoid(logits)
    return gain - (gain.detach() - 1).clamp(0)


def _loud(power: Tensor) -> Tensor:
    return torch.exp(LOUDNESS * torch.log(power))


def losses(net: Net, batch: dict[str, NDArray[Any]], state: Any) -> tuple[dict[str, Tensor], Any]:
    data = {name: torch.from_numpy(array) for name, array in batch.items()}
    features = data["features"].transpose(0, 1).contiguous().to(PRECISION) / STEPS_PER_UNIT
    terms = data["terms"].permute(2, 0, 1, 3).contiguous().to(PRECISION) / STEPS_PER_UNIT
    voice, echo, noise, floor = (
        data["powers"].permute(1, 2, 0, 3).contiguous().float().div_(STEPS_PER_OCTAVE).add_(LEAST_OCTAVE).exp2_()
    )
    clean_rows = torch.argsort(~data["clean"], stable=True)[:DENOISED_ROWS]
    with torch.autocast("cpu", torch.bfloat16, enabled=torch.bfloat16 == PRECISION):
        joined, state = net(features, state and tuple(part * ~data["first"][:, None] for part in state))
        echo_outputs, noise_outputs = net.heads(joined[EVERY - 1 :: EVERY])
        kept = _gain(echo_outputs, terms) ** 2
        denoised = _gain(noise_outputs[:, clean_rows], terms[:, clean_rows, -NOISE_TERMS:]) ** 2
    labels, floor = data["labels"].T[EVERY - 1 :: EVERY], floor + INAUDIBLE
    alone, wanted, voiced = (labels == QUIET).float(), torch.log(voice + floor), kept * voice + floor
    # While the far end sounds alone, comfort noise may as well replace the room's clatter.
    echoing = alone * echo.sum(2) / (echo + ECHOING * floor).sum(2)
    echo = echo + (CLATTER * echoing)[..., None] * noise
    without, with_echo = torch.log(voiced), torch.log(voiced + kept * echo)
    loud_without = torch.exp(LOUDNESS * without)
    echo_left = (torch.exp(LOUDNESS * with_echo) - loud_without).square().mean(2)
    talker = functional.binary_cross_entropy_with_logits(
        echo_outputs[..., -1].float(), (labels == TALK).float(), reduction="none"
    )
    # The denoiser is judged where the echo's gain lets something through.
    speech, noisy, depth = (
        voice[:, clean_rows],
        (voice + noise)[:, clean_rows],
        floor[:, clean_rows] * DEPTH + INAUDIBLE,
    )
    counted, clean = (kept.detach() * data["clean"][:, None])[:, clean_rows], _loud(denoised * speech + depth)
    noise_left = _loud(denoised * noisy + depth) - clean
    parts = {
        "voice": (torch.exp(LOUDNESS * wanted) - loud_without).square().mean(),
        "detail": DETAIL * ((wanted - without) * (voice / (voice + echo + floor))).mean(),
        "echo": (echo_left * (ECHO_IN_TALK + (ECHO_ALONE - ECHO_IN_TALK) * alone)).mean(),
        "residue": OVER_FLOOR * ((with_echo - without).mean(2) * alone).mean(),
        "noise": NOISE_KEPT * ((1 - kept).square() * (_loud(noise) ** 2 * (noise / (noise + 10 * echo)) ** 2)).mean(),
        "talker": TALKER * (talker * (labels != UNSURE)).mean(),
        "denoise": DENOISING
        * (counted * ((_loud(speech + depth) - clean).square() + NOISE_LEFT * noise_left.square())).mean(),
    }
    return parts, tuple(part.detach() for part in state)
