"""Between 16-bit samples and floats."""

import numpy as np

from rtaec.jit.kernels import entry, f32
from rtaec.jit.state import Flat, Shorts

FULL_SCALE = 2**15


@entry
def widen(samples: Shorts, out: Flat) -> None:
    for i in range(len(samples)):
        out[i] = f32(samples[i]) * f32(1 / FULL_SCALE)


@entry
def narrow(frames: Flat, out: Shorts) -> None:
    for i in range(len(out)):
        out[i] = np.rint(min(max(frames[i] * f32(FULL_SCALE), f32(-FULL_SCALE)), f32(FULL_SCALE - 1)))
