"""Whether each band of the linear output rises and falls with the far end: with its same band, and with its bass.

That tells music which a loudspeaker's sound effects have changed beyond any filter's reach from music in the room.
"""

import math

from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.suppress.envelope_delay import detrend
from rtaec.dsp.suppress.scales import COARSE
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import load, log2, splat, sqrt, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

RANGE = 2.0**-16  # an envelope is followed down to 48 dB under its signal's level
SMOOTHING_S = 0.02  # of the envelopes: a narrow band's power flickers from frame to frame
TREND_S = 0.25  # what is slower than a note or a syllable is taken out
MEMORIES_S = (0.4, 3.0)  # of the correlations: a word, and a few bars
DOUBT = 0.1  # mean square change, in octaves, that counts for no correlation: about 1 dB
SCALE = 2.0  # features per unit of correlation
LEFT, PLAYED, BASS = range(3)  # the envelopes; the first is compared with the others
STEP_FEATURES = 2 * len(MEMORIES_S) * COARSE


class InStep(State):
    envelopes: Matrix  # (3, COARSE), in octaves
    trends: Matrix
    changes: Matrix  # the envelopes' deviation from their trends
    squares: Matrix  # (memories * 3, COARSE): recent means of the changes' squares
    products: Matrix  # and of their products with the change of LEFT
    keeps: Vector  # per memory
    keep_envelope: float
    keep_trend: float

    def __init__(self, step_s: float) -> None:
        self.changes = zeros(3, COARSE)
        self.envelopes, self.trends = (filled(math.log2(RANGE), 3, COARSE) for _ in range(2))
        self.squares, self.products = (zeros(3 * len(MEMORIES_S), COARSE) for _ in range(2))
        self.keeps = f32([math.exp(-step_s / seconds) for seconds in MEMORIES_S])
        self.keep_envelope, self.keep_trend = math.exp(-step_s / SMOOTHING_S), math.exp(-step_s / TREND_S)


@kernel
def compare_steps(
    state: InStep, left: Vector, level: float, played: Vector, bass: float, far_level: float, out: Vector
) -> None:
    """From the coarse band powers of the linear output and of the aligned far end, each with its signal's level.

    `out` gets, for each memory, the correlations with PLAYED and with BASS.
    """
    changes, squares, products = state.changes, state.squares, state.products
    store(changes, LEFT * COARSE, load(left, 0) * (1 / level))
    store(changes, PLAYED * COARSE, load(played, 0) * (1 / far_level))
    store(changes, BASS * COARSE, splat(bass / far_level))
    for at in range(0, changes.size, COARSE):
        now = log2(load(changes, at) + RANGE)
        envelope = now + state.keep_envelope * (load(state.envelopes, at) - now)
        store(state.envelopes, at, envelope)
        store(changes, at, envelope)
    detrend(changes, state.trends, state.keep_trend)
    for memory in range(len(state.keeps)):
        keep, first = state.keeps[memory], memory * changes.size
        for row in range(len(changes)):
            at, change = first + row * COARSE, load(changes, row * COARSE)
            store(squares, at, keep * load(squares, at) + (1 - keep) * change * change + TINY)
            store(products, at, keep * load(products, at) + (1 - keep) * change * load(changes, LEFT * COARSE) + TINY)
            if row != LEFT:
                size = sqrt((load(squares, first) + DOUBT) * (load(squares, at) + DOUBT))
                store(out, (2 * memory + row - 1) * COARSE, SCALE * load(products, at) / size)
