"""The far end's recent short-time powers, unaligned. All microphones' suppressors share them."""

import math

from rtaec.dsp.maths.vectors import TINY, fill, mean
from rtaec.dsp.suppress.framing import Framing, analyse
from rtaec.dsp.suppress.levels import SILENT, Level, follow
from rtaec.dsp.suppress.scales import BINS, COARSE, ROWS, Banded, pooling, transform
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, larger, load, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

HOLD_S = 0.15  # decay time of the held powers: they bridge a usual delay that has not been found yet


class FarFrames(State):
    framing: Framing
    powers: Matrix  # (ring, BINS), summed over the loudspeakers
    bands: Matrix  # (ring, COARSE)
    held: Matrix  # (ring, COARSE): recent peaks of the bands
    count: int  # frames so far
    silent_frames: int  # the newest in a row that were digital silence
    longest: int  # the largest lag in frames that the rings reach
    tail: float  # the filter's length in frames
    level: Level
    pool: Banded
    rows: Matrix  # scratch
    pooled: Matrix
    keep: float

    def __init__(self, loudspeakers: int, block: int, hop: int, rate: int, longest: int, tail: int) -> None:
        self.framing, self.level = Framing(loudspeakers, block, hop, rate), Level(hop / rate)
        self.longest, self.tail = -(-(longest + tail) // hop) + 1, tail / hop
        ring = self.longest + block // hop + 2
        self.powers, self.bands, self.held = (filled(TINY, ring, size) for size in (BINS, COARSE, COARSE))
        self.pool, self.rows, self.pooled = pooling(COARSE), zeros(ROWS, BINS), zeros(ROWS, COARSE)
        self.keep = math.exp(-hop / rate / HOLD_S)


@kernel
def take_far_end(far: FarFrames, block: Matrix) -> None:
    framing, power, ring = far.framing, far.rows[0], len(far.powers)
    analyse(framing, block)
    for hop in range(framing.hops):
        fill(power, TINY)
        for row in range(hop, len(framing.spectra), framing.hops):
            re, im = framing.spectra[row, 0], framing.spectra[row, 1]
            for k in range(min(BINS, len(re))):
                power[k] += re[k] * re[k] + im[k] * im[k]
        follow(far.level, power)
        far.silent_frames = far.silent_frames + 1 if mean(power) < SILENT else 0
        transform(far.pool, far.rows, far.pooled)
        slot, last = far.count % ring, (far.count - 1) % ring
        for k in range(0, BINS, LANES):
            store(far.powers, slot * BINS + k, load(power, k))
        store(far.bands, slot * COARSE, load(far.pooled, 0))
        store(far.held, slot * COARSE, larger(load(far.pooled, 0), far.keep * load(far.held, last * COARSE)))
        far.count += 1


@kernel
def prolong(far: FarFrames, frame: int, lag: float, keep: float, played: Vector) -> None:
    """Let `played` decay by `keep`, and raise it to the powers `lag` frames before the frame of this number."""
    lag = min(max(lag, 0.0), far.longest)
    ring, whole = len(far.powers), int(lag)
    newer, older, share = (frame - whole) % ring * BINS, (frame - whole - 1) % ring * BINS, lag - whole
    for k in range(0, BINS, LANES):
        power = (1 - share) * load(far.powers, newer + k) + share * load(far.powers, older + k)
        store(played, k, larger(power, keep * load(played, k)))
