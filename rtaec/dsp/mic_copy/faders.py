"""Least squares for the gains of a mixer, which all have one sign.

Gains of both signs could take one source out of two channels, and so make nearly any signal look like a copy.
"""

import numpy as np

from rtaec.dsp.maths.algebra import solve
from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Doubles, Doubles2, State

SAME_CHANNEL = 1e-4  # of the largest power: a channel that differs less from the earlier ones gets no gain of its own


class Faders(State):
    gains: Doubles
    used: Doubles  # 1 or 0 for each channel
    matrix: Doubles2

    def __init__(self, channels: int) -> None:
        self.gains, self.used, self.matrix = np.zeros(channels), np.zeros(channels), np.zeros((channels, channels))


@kernel
def solve_faders(faders: Faders, gram: Doubles2, cross: Doubles) -> None:
    """Set `gains` from the lower triangle of the normal equations. Channels of the wrong sign are left out in turn."""
    gains, used, matrix, power, polarity = faders.gains, faders.used, faders.matrix, TINY, 0.0
    for i in range(len(gains)):
        used[i], power, polarity = 1.0, max(power, gram[i, i]), polarity + cross[i]
    while True:
        for i in range(len(gains)):
            gains[i] = used[i] * cross[i]
            for j in range(i + 1):
                matrix[i, j] = used[i] * used[j] * gram[i, j]
        solve(matrix, gains, SAME_CHANNEL * power)
        worst = 0
        for i in range(len(gains)):
            worst = i if gains[i] * polarity < gains[worst] * polarity else worst
        if not gains[worst] * polarity < 0:
            return
        used[worst] = 0.0
