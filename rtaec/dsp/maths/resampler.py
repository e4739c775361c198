"""Resampling a sound's pieces as they are queued, and holding nothing back.

A streaming resampler keeps its last milliseconds until more comes, which at a reply's end is never. Here each result
ends as if silence followed, and the next one says how much of that end it replaces.
"""

import functools
import math

import numpy as np

from rtaec.dsp.maths.sinc import sinc_table
from rtaec.dsp.maths.vectors import copy
from rtaec.jit.kernels import entry, prepare
from rtaec.jit.simd import LANES, load, splat, total
from rtaec.jit.state import Matrix, State, aligned, zeros

REACH = 48  # samples of the lower rate to either side. With the next two, 90% of the band passes,
CUTOFF, BETA = 0.95, 8.0  # and what would alias is 75 dB down
PHASES = 2048  # per sample of the lower rate, at most; their step is 66 dB below a full-band signal
STRIDE = 4096  # frames that are taken at a time


@functools.lru_cache(16)
def _table(step: int, new_step: int) -> Matrix:
    """(phases + 1, taps)"""
    band = min(1, new_step / step)
    reach, phases = LANES // 2 * math.ceil(REACH / band / (LANES // 2)), min(new_step, math.ceil(PHASES * band))
    return aligned(sinc_table(reach, phases, CUTOFF * band, BETA))


class PieceResampler(State):
    step: int  # frames in, for so many out
    new_step: int
    table: Matrix
    recent: Matrix  # (channels, frames): the past that is still needed, a stride, and room for silence
    taken: int  # frames so far

    def __init__(self, rate: int, new_rate: int, channels: int) -> None:
        common, self.rate = math.gcd(rate, new_rate), rate
        self._steps = self.step, self.new_step = rate // common, new_rate // common
        self.table = _table(*self._steps)
        self._reach, self._taken, self._final, self._given = self.table.shape[1] // 2, 0, 0, 0
        self.recent, self._resample = zeros(channels, STRIDE + 3 * self._reach), prepare(resample)

    def join(self, piece: Matrix) -> tuple[int, Matrix]:
        """How many frames of the last result are replaced, and the new ones."""
        (step, new_step), first, replaced = self._steps, self._final, self._given - self._final
        if step == new_step:
            return 0, piece.copy()
        self._taken += len(piece)
        self._given = (2 * self._taken * new_step + step) // (2 * step)
        self._final = max(0, -((self._reach - self._taken) * new_step // step))
        out = np.empty((self._given - first, piece.shape[1]), np.float32)
        self._resample(self, piece, first, out)
        return replaced, out


@entry
def resample(state: PieceResampler, piece: Matrix, first: int, out: Matrix) -> None:
    """`out` begins with the frame of number `first`."""
    table, step, new_step, done = state.table, state.step, state.new_step, 0
    phases, taps = len(table) - 1, table.shape[1]
    for start in range(0, len(piece), STRIDE):
        count = min(STRIDE, len(piece) - start)
        ready = (
            len(out) if start + count == len(piece) else -((taps // 2 - state.taken - count) * new_step // step) - first
        )
        for channel in range(len(state.recent)):
            row = state.recent[channel]
            for i in range(count + taps // 2):
                row[taps + i] = piece[start + i, channel] if i < count else 0
            whole, part = divmod((first + done) * step, new_step)
            at = whole - state.taken + taps // 2 + 1
            for j in range(done, ready):
                phase, sums = part if phases == new_step else (2 * part * phases + new_step) // (2 * new_step), splat(0)
                for tap in range(0, taps, LANES):
                    sums += load(table, phase * taps + tap) * load(row, at + tap)
                out[j, channel] = total(sums)
                at, part = at + step // new_step, part + step % new_step
                at, part = (at + 1, part - new_step) if part >= new_step else (at, part)
            copy(row[count : count + taps], row)
        state.taken, done = state.taken + count, max(done, ready)
