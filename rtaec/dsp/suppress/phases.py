"""What each bin's phase tells over a few frames: whether it keeps step with the echo estimate, and with itself."""

import math

from rtaec.dsp.maths.vectors import TINY, copy
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import COHERENCE, ECHO, ERROR, MEAN_COHERENCE, STEADINESS
from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, load, sqrt, store
from rtaec.jit.state import Matrix, State, zeros

MEMORY_S = 0.06  # a syllable's voiced part
COHERENCE_SCALE = 3.0  # so that the term is of the size of one
_NOW, _ESTIMATE, _LAST, _TURN, _CROSS = range(0, 10 * BINS, 2 * BINS)  # a row of real parts, then one of imaginary


class Phases(State):
    rows: Matrix  # the two spectra; the error's last phase and last turn; its mean phase against the estimate
    keep: float

    def __init__(self, hop_s: float) -> None:
        self.rows, self.keep = zeros(10, BINS), math.exp(-hop_s / MEMORY_S)


@kernel
def compare_phases(state: Phases, error: Matrix, echo: Matrix, powers: Matrix, terms: Matrix) -> None:
    """Fill the term COHERENCE, and the rows MEAN_COHERENCE and STEADINESS."""
    rows, keep = state.rows, state.keep
    for part in range(2):
        copy(error[part, :BINS], rows[part])
        copy(echo[part, :BINS], rows[2 + part])
    for re in range(0, BINS, LANES):
        im = re + BINS
        size, echo_size = sqrt(load(powers, ERROR * BINS + re)), sqrt(load(powers, ECHO * BINS + re))
        er, ei = load(rows, _NOW + re) / size, load(rows, _NOW + im) / size
        yr, yi = load(rows, _ESTIMATE + re) / echo_size, load(rows, _ESTIMATE + im) / echo_size
        cr = keep * load(rows, _CROSS + re) + (1 - keep) * (er * yr + ei * yi) + math.sqrt(TINY)
        ci = keep * load(rows, _CROSS + im) + (1 - keep) * (ei * yr - er * yi) + math.sqrt(TINY)
        coherence = COHERENCE_SCALE * (cr * cr + ci * ci)
        store(terms, COHERENCE * BINS + re, coherence)
        store(powers, MEAN_COHERENCE * BINS + re, coherence)
        lr, li = load(rows, _LAST + re), load(rows, _LAST + im)
        tr, ti = er * lr + ei * li, ei * lr - er * li
        store(powers, STEADINESS * BINS + re, 2 * (tr * load(rows, _TURN + re) + ti * load(rows, _TURN + im)))
        store(rows, _CROSS + re, cr)
        store(rows, _CROSS + im, ci)
        store(rows, _LAST + re, er)
        store(rows, _LAST + im, ei)
        store(rows, _TURN + re, tr)
        store(rows, _TURN + im, ti)
