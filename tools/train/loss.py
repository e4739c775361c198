"""What the network is trained for: to keep the room, to remove the echo, and to tell words from other sounds."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from rtaec.dsp.suppress.comfort import UNDER_SOUND
from rtaec.dsp.suppress.framing import FRAME_S
from rtaec.dsp.suppress.network import SOUND, WORDS
from tools.train.examples import (
    LEAST_OCTAVE,
    PICKED,
    QUIET,
    RUMBLE_BINS,
    STEPS_PER_OCTAVE,
    STEPS_PER_UNIT,
    TALK,
    UNSURE,
    WORDLESS,
)
from tools.train.network import PRECISION, Net
from tools.train.recording import EVERY

LOUDNESS = 0.2  # exponent from power to what is compared
# Weights of the loss's parts, against the loudness that the foreground loses.
ECHO_IN_TALK, ECHO_ALONE = 0.4, 2.0
OVER_FLOOR = 0.006  # per neper of echo over the floor while the room is quiet: a detector hears a faint residue
NOISE_KEPT = 0.2  # so that the gain returns to one where there is no echo
DETAIL = 0.02  # foreground lost, measured in level alone: intelligibility lives in its weak parts too
ENERGY = 0.01  # and in power, so that its strong parts pass whole even where noise is stronger still
ENVELOPES = 0.03  # per unit of correlation that the output's band envelopes lack with those of the speech
SOUND_FOUND, WORDS_FOUND, WORDLESS_WEIGHT = 0.01, 0.02, 1.5
DENOISING, NOISE_LEFT_IN_TALK, NOISE_LEFT_ALONE, DENOISED_ENERGY = 0.4, 4.0, 0.15, 0.005
# Floor over the scene's level at which noise in talk counts half, and how steeply less beyond: the voice comes first.
LOUD_ROOM, LOUD_ROOM_POWER = 0.04, 1.3
QUIET_ROOM = 0.02  # below this it counts ever less too, since the voice masks it
LOUD_PAUSE = 0.2  # noise in a pause counts half at this floor: a voice under it is hard to tell from none
ECHOING = 0.05  # residual echo over the floor from which on the far end counts as sounding
CLATTER, CLATTER_OVER_FLOOR = 0.4, 3.0  # this share of the noise beyond that many floors counts as echo then
DENOISED_ROWS = 16  # of a batch; the denoiser's head is small, and needs no more
DEPTH = 0.003  # share of the noise's power that the denoiser may leave at no cost
INAUDIBLE = 3e-6  # of the scene's level
SEGMENT = 8  # frames with values per bin over which envelopes are compared: about a word
THIRDS_HZ = 150 * 2 ** ((np.arange(16) - 0.5) / 3)  # edges of the bands whose envelopes carry speech

_THIRDS = torch.from_numpy(
    np.float32((np.digitize(PICKED / FRAME_S, THIRDS_HZ)[:, None] == np.arange(1, 16)) * np.gradient(PICKED)[:, None])
)


def _loud(power: Tensor) -> Tensor:
    return torch.exp(LOUDNESS * torch.log(power))


def _powers(stored: Tensor) -> Tensor:
    return torch.exp((stored.float() / STEPS_PER_OCTAVE + LEAST_OCTAVE) * float(np.log(2)))


def _echo_losses(gain: Tensor, powers: Tensor, alone: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """Also the output's powers. All is (frames, rows, bins), or (frames, rows)."""
    voice, echo, noise, floor, linear = _powers(powers)
    kept, floor = gain * gain, floor + INAUDIBLE
    # While the far end sounds alone, comfort noise may as well replace the room's clatter.
    echoing = alone * echo.sum(2) / (echo + ECHOING * floor).sum(2)
    echo = echo + (CLATTER * echoing)[..., None] * (noise - CLATTER_OVER_FLOOR * floor).clamp(0)
    voiced = kept * voice + floor
    wanted, without, with_echo = torch.log(voice + floor), torch.log(voiced), torch.log(voiced + kept * echo)
    loud_without = torch.exp(LOUDNESS * without)
    echo_left = (torch.exp(LOUDNESS * with_echo) - loud_without).square().mean(2)
    parts = {
        "voice": (torch.exp(LOUDNESS * wanted) - loud_without).square().mean(),
        "detail": DETAIL * ((wanted - without) * (voice / (voice + echo + floor))).mean(),
        "energy": ENERGY
        * ((1 - gain).square() * voice * (voice + noise) / (voice + noise + echo) / (1 + voice).sqrt()).mean(),
        "echo": (echo_left * (ECHO_IN_TALK + (ECHO_ALONE - ECHO_IN_TALK) * alone)).mean(),
        "residue": OVER_FLOOR * ((with_echo - without).mean(2) * alone).mean(),
        "noise": NOISE_KEPT * ((1 - kept).square() * (_loud(noise) * noise / (noise + 3 * echo)).square()).mean(),
    }
    comfort = torch.minimum(noise.flip(0), CLATTER_OVER_FLOOR * floor)  # as uneven as the noise, and unrelated to it
    comfort = comfort * (UNDER_SOUND + (1 - UNDER_SOUND) * alone)[..., None]
    return parts, torch.stack([voice, kept * linear + (1 - kept) * comfort])


def _denoising_loss(gain: Tensor, powers: Tensor, alone: Tensor, counted: Tensor) -> Tensor:
    """The denoiser is `counted` where the echo's gain lets something through."""
    voice, _, noise, floor, _ = _powers(powers)
    depth = floor * DEPTH + INAUDIBLE
    clean = _loud(gain * gain * voice + depth)
    left = (_loud(gain * gain * (voice + noise) + depth) - clean).square()
    room = floor[..., RUMBLE_BINS:].mean(2)
    in_talk = NOISE_LEFT_IN_TALK * room / (room + QUIET_ROOM) / (1 + (room / LOUD_ROOM) ** LOUD_ROOM_POWER)
    left = left * (in_talk + NOISE_LEFT_ALONE * alone / (1 + room / LOUD_PAUSE))[..., None]
    lost = (_loud(voice + depth) - clean).square()
    energy = (1 - gain).square() * voice / (1 + voice).sqrt()
    return (counted * (DENOISING * (lost + left) + DENOISED_ENERGY * energy)).mean()


def _envelope_loss(voice_and_output: Tensor, talk: Tensor) -> Tensor:
    """As the extended STOI of Jensen and Taal: segments are normalised over time, and then over the bands."""
    segments = (voice_and_output @ _THIRDS + INAUDIBLE).sqrt().unfold(1, SEGMENT, SEGMENT // 2)
    for axis in (4, 3):
        segments = segments - segments.mean(axis, keepdim=True)
        segments = segments * (segments.square().sum(axis, keepdim=True) + INAUDIBLE).rsqrt()
    likeness = (segments[0] * segments[1]).sum(2).mean(2)
    return ((1 - likeness) * talk.unfold(0, SEGMENT, SEGMENT // 2).mean(2).square()).mean()


def _found(logits: Tensor, labels: Tensor) -> Tensor:
    weights = (labels != UNSURE) * torch.where(labels == WORDLESS, WORDLESS_WEIGHT, 1.0)
    return functional.binary_cross_entropy_with_logits(logits.float(), (labels == TALK).float(), weights)


def judge(net: Net, joined: Tensor, data: dict[str, Tensor]) -> dict[str, Tensor]:
    """The loss's parts, from the recurrent layers' output in the frames that have values per bin."""
    terms, powers = data["terms"].to(PRECISION) / STEPS_PER_UNIT, data["powers"]
    alone = (data["labels"] == QUIET).float()
    with torch.autocast("cpu", torch.bfloat16, enabled=torch.bfloat16 == PRECISION):
        gain, denoising, outputs = net.gains(joined, terms, DENOISED_ROWS)
    parts, voice_and_output = _echo_losses(gain, powers, alone)
    counted = (gain.detach().square() * data["clean"][:, None])[:, :DENOISED_ROWS]
    return parts | {
        "envelopes": ENVELOPES * _envelope_loss(voice_and_output, (data["words"] == TALK).float()),
        "sound": SOUND_FOUND * _found(outputs[..., SOUND], data["labels"]),
        "words": WORDS_FOUND * _found(outputs[..., WORDS], data["words"]),
        "denoise": _denoising_loss(denoising, powers[:, :, :DENOISED_ROWS], alone[:, :DENOISED_ROWS], counted),
    }


def losses(net: Net, batch: dict[str, NDArray[Any]], state: Any, judge: Any = judge) -> tuple[dict[str, Tensor], Any]:
    features = torch.from_numpy(batch["features"].swapaxes(0, 1).copy()).to(PRECISION).div_(STEPS_PER_UNIT)
    with torch.autocast("cpu", torch.bfloat16, enabled=torch.bfloat16 == PRECISION):
        joined, state = net(
            features, state and tuple(part * torch.from_numpy(~batch["first"][:, None]) for part in state)
        )
    order = np.argsort(~batch["clean"], kind="stable")  # the rows that can teach denoising come first
    arrays = {name: batch[name].transpose(1, 2, 0, 3).take(order, 2) for name in ("terms", "powers")}
    arrays |= {name: batch[name][order].T[EVERY - 1 :: EVERY].copy() for name in ("labels", "words")}
    data = {name: torch.from_numpy(array) for name, array in (arrays | {"clean": batch["clean"][order]}).items()}
    return judge(net, joined.index_select(1, torch.from_numpy(order)), data), tuple(part.detach() for part in state)
