"""What the denoiser is trained for: the voice's loudness in each point, and its envelopes in thirds of an octave."""

import numpy as np
import torch
from torch import Tensor

from rtaec.dsp.denoise.scale import RUNS
from rtaec.dsp.suppress.framing import FRAME_S

LOUDNESS = 0.125  # exponent from power to what is compared. So low a one leaves a pause silent, and not merely softer
PHASE = 0.35  # weight of the part of the comparison that counts the phase, and so lowers the noise between harmonics
MISS = 0.25  # weight of an error in loudness. It is not squared, which would have the gain hedge in every pause
BARE, UNMASKED = 0.01, 0.7  # where the voice is under that share of the mixture, noise weighs so much more
DEPTH = 2e-5  # share of the mixture's power that may be left at no cost
VOICE, SPARE = 0.15, 0.15  # weight of the share of a voice that is lost beyond the second; it saves a buried one
FAINT = 0.01  # of the scene's level; a voice under that counts less
ENVELOPES = 0.1  # per unit of correlation that the output's envelopes lack with those of the voice
SEGMENT = 24  # frames over which envelopes are compared: about a word
INAUDIBLE = 1e-7  # of the scene's level
THIRDS_HZ = 150 * 2 ** ((np.arange(16) - 0.5) / 3)  # edges of the bands whose envelopes carry speech

_WIDTHS = np.concatenate([np.full(count, width) for count, width in RUNS])
_WEIGHTS = torch.tensor(np.sqrt(_WIDTHS) / np.sqrt(_WIDTHS).mean(), dtype=torch.float32)
_THIRD = np.digitize((np.cumsum(_WIDTHS) - (_WIDTHS + 1) / 2) / FRAME_S, THIRDS_HZ)
_THIRDS = torch.tensor((_THIRD[:, None] == np.arange(1, 16)) * _WIDTHS[:, None], dtype=torch.float32)


def _envelopes(power: Tensor) -> Tensor:
    """(segments, rows, bands, SEGMENT)"""
    return (power @ _THIRDS + INAUDIBLE).sqrt().unfold(0, SEGMENT, SEGMENT // 3)


def _normalised(segments: Tensor) -> Tensor:
    """As in the extended STOI of Jensen and Taal: over time, and then over the bands."""
    for axis in (3, 2):
        segments = segments - segments.mean(axis, keepdim=True)
        segments = segments * (segments.square().sum(axis, keepdim=True) + INAUDIBLE).rsqrt()
    return segments


def losses(log_gain: Tensor, powers: Tensor) -> dict[str, Tensor]:
    """For (frames, rows, POINTS) of gains, and the scenes' powers."""
    mixture, voice, shared = powers.unbind(2)
    cosine = shared * (mixture * voice + INAUDIBLE**2).rsqrt()
    wanted = torch.exp(LOUDNESS * torch.log(voice + DEPTH * mixture))
    got, gain = torch.exp(LOUDNESS * (2 * log_gain + torch.log(mixture))), log_gain.exp()
    miss = (got - wanted).abs() + UNMASKED * (got - wanted).clamp(min=0) * (voice < BARE * mixture)
    turned = 2 * PHASE * wanted * (1 - cosine) * voice / (voice + DEPTH * mixture)
    output = gain * gain * mixture
    lost = ((1 - gain).square() * voice).mean((0, 2)) / (voice.mean((0, 2)) + FAINT)
    envelopes = _envelopes(voice)
    talking = (envelopes.sum(2) > 0.02 * _THIRDS.sum().sqrt()).float().mean(2).square()
    likeness = (_normalised(envelopes) * _normalised(_envelopes(output))).sum(2).mean(2)
    return {
        "loudness": ((MISS * miss + got * turned) @ _WEIGHTS).mean() / len(_WEIGHTS),
        "voice": VOICE * (lost - SPARE).clamp(min=0).square().mean(),
        "envelopes": ENVELOPES * ((1 - likeness) * talking).mean(),
    }
