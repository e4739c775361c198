"""One microphone's linear output and echo estimate, as short-time spectra."""

import math

import numpy as np

from rtaec.dsp.maths.vectors import TINY, mean
from rtaec.dsp.suppress.framing import Framing, analyse
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

DC_MEMORY_S = 0.05  # time constant of the high-pass that removes DC (3 Hz)


class Intake(State):
    framing: Framing  # its spectra are the result
    blocks: Matrix  # (2, block): the linear output without DC, and the echo estimate
    offset: float  # that DC
    keep_offset: float

    def __init__(self, block: int, hop: int, rate: int) -> None:
        self.framing, self.blocks = Framing(2, block, hop, rate), zeros(2, block)
        self.keep_offset = math.exp(-block / rate / DC_MEMORY_S)


@kernel
def take_in(state: Intake, mic: Vector, linear: Vector) -> None:
    error, echo, start = state.blocks[0], state.blocks[1], state.offset
    state.offset = state.keep_offset * start + (1 - state.keep_offset) * mean(linear) + TINY
    slope = (state.offset - start) / len(mic)
    for i in range(len(mic)):
        error[i], echo[i] = linear[i] - (f32(start) + f32(slope) * f32(np.int32(i))), mic[i] - linear[i]
    analyse(state.framing, state.blocks)
