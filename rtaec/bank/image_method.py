"""Impulse responses of a shoebox room by Allen and Berkley's image method."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtaec.dsp.maths.vectors import add_scaled
from rtaec.jit.kernels import entry
from rtaec.jit.state import Doubles, Doubles2, Matrix, Vector

SOUND_M_PER_S = 343.0
SINC_S = 0.004  # each image is a Hann-windowed sinc that reaches this far to either side
SINC_PHASES = 1024  # table rows per sample; rounding to one is 60 dB below the response
HIGH_PASS_HZ = 100.0  # Allen and Berkley's filter against the images' pile-up at DC


def absorption(size_m: Sequence[float], t60_s: float) -> float:
    """The walls' energy absorption by Sabine's formula. A room can be that dry only if it is at most 1."""
    x, y, z = size_m
    return 24 * math.log(10) * x * y * z / (SOUND_M_PER_S * 2 * (x * y + y * z + z * x) * t60_s)


@functools.cache
def _sinc_table(reach: int) -> NDArray[Any]:
    offset = np.arange(1 - reach, reach + 1) - np.arange(SINC_PHASES)[:, None] / SINC_PHASES
    return (np.sinc(offset) * np.cos(np.pi * offset / (2 * reach)) ** 2).astype(np.float32)


@entry
def add_images(offsets: Doubles2, gains: Doubles, sinc: Matrix, out: Vector) -> None:
    """`offsets` (3, images per axis) are in samples. Tap t of the response is out[t + reach - 1]."""
    width, count = sinc.shape[1], offsets.shape[1]
    farthest = (len(out) - width - 1) ** 2
    for i in range(count):
        for j in range(count):
            flat = offsets[0, i] ** 2 + offsets[1, j] ** 2
            for k in range(count if flat < farthest else 0):
                squared = flat + offsets[2, k] ** 2
                if squared < farthest:
                    distance = math.sqrt(squared)
                    whole, phase = divmod(int(distance * len(sinc) + 0.5), len(sinc))
                    add_scaled(out[whole : whole + width], sinc[phase], gains[i] * gains[j] * gains[k] / distance)


@entry
def high_pass(taps: Vector, angle: float) -> None:
    pole, last, earlier = math.exp(-angle), 0.0, 0.0
    for i in range(len(taps)):
        now = 2 * pole * math.cos(angle) * last - pole * pole * earlier + taps[i]
        taps[i] = now - (1 + pole) * last + pole * earlier
        last, earlier = now, last


def room_response(
    size_m: Sequence[float], t60_s: float, source_m: ArrayLike, mic_m: ArrayLike, rate: int, taps: int
) -> NDArray[np.float32]:
    reach, per_metre = round(SINC_S * rate), rate / SOUND_M_PER_S
    size, source, mic = (np.asarray(v, float)[:, None] * per_metre for v in (size_m, source_m, mic_m))
    most = math.ceil((taps + reach) / size.min()) + 1
    order = np.arange(-most, most + 1)  # image n of an axis has met |n| walls
    offsets = order * size + np.where(order % 2, size - source, source) - mic
    gains = math.sqrt(1 - absorption(size_m, t60_s)) ** np.abs(order)
    out = np.zeros(taps + 3 * reach + 1, np.float32)
    add_images(offsets, gains, _sinc_table(reach), out)
    response = out[reach - 1 :][:taps] * np.float32(per_metre / (4 * np.pi))
    high_pass(response, 2 * np.pi * HIGH_PASS_HZ / rate)
    return response
