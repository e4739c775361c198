"""Per-band mixing of two echo estimates by their errors, so that the mix is as good as the better one."""

import math

from rtaec.dsp.maths.bands import BAND, band_dot, spread
from rtaec.dsp.maths.vectors import TINY, clear
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

MEMORY_S = 0.15  # short enough to follow a syllable's worth of change in which estimate is better
INERTIA = 0.1  # evidence (in blocks that tell the two fully apart) that counts for the usual share


class Blend(State):
    share: Vector  # per band: 0 takes the first estimate, 1 the second
    advantage: Vector  # per band: the recent mean of (first - second) / (first + second) error power
    usual: float  # the share without evidence
    pull: Vector  # numerator and
    spread: Vector  # denominator of the least-squares share
    powers: Matrix
    bins: Vector
    keep: float

    def __init__(self, block: int, block_s: float, usual: float) -> None:
        bands = block // BAND
        self.share, self.advantage, self.pull, self.spread = (zeros(bands) for _ in range(4))
        self.powers, self.bins = zeros(3, bands), zeros(block + 1)
        self.usual, self.keep = usual, math.exp(-block_s / MEMORY_S)


@kernel
def forget(blend: Blend) -> None:
    clear(blend.pull)
    clear(blend.spread)
    clear(blend.advantage)


@kernel
def mix(blend: Blend, error: Matrix, other: Matrix) -> None:
    """Move the spectrum `error` towards `other` wherever that has lately been the smaller."""
    first, second, both = blend.powers[0], blend.powers[1], blend.powers[2]
    band_dot(error, error, first)
    band_dot(other, other, second)
    band_dot(error, other, both)
    keep, share, advantage = blend.keep, blend.share, blend.advantage
    pull, apart = blend.pull, blend.spread
    for band in range(len(share)):
        # Dividing by the error's power lets blocks with near-end speech count for little.
        weight = 1 / (first[band] + second[band] + TINY)
        pull[band] = keep * pull[band] + weight * (first[band] - both[band]) + TINY
        apart[band] = keep * apart[band] + weight * (first[band] + second[band] - 2 * both[band]) + TINY
        advantage[band] = keep * advantage[band] + (1 - keep) * weight * (first[band] - second[band]) + TINY
        share[band] = min(1.0, max(0.0, (pull[band] + INERTIA * blend.usual) / (apart[band] + INERTIA)))
    bins = blend.bins
    spread(share, bins)
    for part in range(2):
        ours, theirs = error[part], other[part]
        for k in range(len(bins)):
            ours[k] += bins[k] * (theirs[k] - ours[k])
