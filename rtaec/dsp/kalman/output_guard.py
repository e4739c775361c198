"""From the mixed error's spectrum to the linear output, which is never audibly louder than the microphone."""

import math

from rtaec.dsp.kalman.pair import MIC, STEADY, FilterPair
from rtaec.dsp.maths.bands import BAND, band_dot, spread
from rtaec.dsp.maths.fft import inverse
from rtaec.dsp.maths.vectors import TINY, copy, dot, treble_power, variance
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, State, Vector, zeros

MEMORY_S = 0.06  # averaging of band powers; a talker rarely cancels the echo by chance for that long
BAND_LIMIT = 1.7  # a band's error over the microphone's, in power, at which the estimate is dropped there
BLOCK_LIMIT = 1.5  # a whole block's error over the microphone's (1.8 dB) at which the estimate is dropped
TREBLE_ALLOWANCE = 1.2  # the treble may exceed BLOCK_LIMIT by this factor: its power varies more from block to block
END_LIMIT = 6.0  # the limit for the end of a block; it is high because a talker may cancel the echo for a moment
LEAST_END = 32  # samples; the power of a shorter end says nothing
PROOF_RATIO = 0.7  # error over microphone power that shows an echo path where no delay has been found
PROOF_MEMORY_S = 0.25  # averaging of that ratio
FADE = 16  # samples over which the estimate fades in or out, so that switching makes no click


class OutputGuard(State):
    powers: Matrix  # per band: error and microphone, now and averaged
    dropped: Vector
    bins: Vector
    residual: float  # recent mean of the error's share of the microphone's power
    trust: float  # the estimate's gain at the end of the last block
    keep: float
    keep_residual: float

    def __init__(self, block: int, block_s: float) -> None:
        self.powers, self.dropped, self.bins = zeros(4, block // BAND), zeros(block // BAND), zeros(block + 1)
        self.keep, self.keep_residual = math.exp(-block_s / MEMORY_S), math.exp(-block_s / PROOF_MEMORY_S)
        self.residual = 1.0

    @property
    def cancelling(self) -> bool:
        return self.residual < PROOF_RATIO


@kernel
def _drop_bands(guard: OutputGuard, error: Matrix, mic: Matrix) -> None:
    powers, dropped, bins = guard.powers, guard.dropped, guard.bins
    band_dot(error, error, powers[0])
    band_dot(mic, mic, powers[1])
    for band in range(len(dropped)):
        for row in range(2):
            powers[2 + row, band] = guard.keep * powers[2 + row, band] + powers[row, band] + TINY
        dropped[band] = powers[2, band] > BAND_LIMIT * powers[3, band]
    spread(dropped, bins)
    for part in range(2):
        ours, theirs = error[part], mic[part]
        for k in range(len(bins)):
            ours[k] += bins[k] * (theirs[k] - ours[k])


@kernel
def is_cancelling(guard: OutputGuard) -> bool:
    return guard.residual < PROOF_RATIO


@kernel
def _drop_end(mic: Vector, out: Vector) -> int:
    """Use the microphone from where the echo has stopped within the block, and return that sample."""
    heard = left = worst = 0.0
    cut = len(mic)
    for start in range(len(mic) - FADE, -1, -FADE):
        before, after = mic[start : start + FADE], out[start : start + FADE]
        heard, left = heard + dot(before, before), left + dot(after, after)
        if len(mic) - start >= LEAST_END and left - END_LIMIT * heard > worst:
            worst, cut = left - END_LIMIT * heard, start
    copy(mic[cut:], out[cut:])
    return cut


@kernel
def subtract(guard: OutputGuard, filters: FilterPair, mic: Vector, held: bool, out: Vector) -> None:
    """out = mic minus the echo estimate. Until there is evidence of an echo, out = mic."""
    block, mixed, time = len(mic), filters.mixed, filters.fft.time[:1]
    _drop_bands(guard, mixed[0], filters.errors[MIC])
    for part in range(2):
        change, steady = mixed[0, part], filters.errors[STEADY, part]
        for k in range(len(change)):
            change[k] -= steady[k]
    inverse(filters.fft, mixed, time)
    correction, error = time[0, block:], filters.steady_error
    for i in range(block):
        out[i] = error[i] + correction[i]
    ratio = (variance(out) + TINY) / (variance(mic) + TINY)
    treble_ratio = (treble_power(out) + TINY) / (treble_power(mic) + TINY)
    # Rumble or hiss may hide a good cancellation from one measure, and a bad one from the other.
    guard.residual += (1 - guard.keep_residual) * (min(ratio, treble_ratio, BLOCK_LIMIT) - guard.residual)
    ratio = max(ratio, treble_ratio / TREBLE_ALLOWANCE)
    trust = 1.0 if ratio < BLOCK_LIMIT and (held or is_cancelling(guard)) else 0.0
    if trust < 1 or guard.trust < 1:
        # An estimate that is far too loud must not get through in its fade.
        start = guard.trust * min(1.0, math.sqrt(BLOCK_LIMIT / ratio))
        for i in range(block):
            gain = f32(trust + (start - trust) * max(0.0, 1 - (i + 1) / FADE))
            out[i] = mic[i] + gain * (out[i] - mic[i])
    guard.trust = trust if _drop_end(mic, out) == block else 0.0
