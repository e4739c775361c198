"""Moving impulse responses between partitioned spectra and taps."""

import numpy as np

from rtaec.dsp.maths.fft import Fft, forward, inverse
from rtaec.dsp.maths.vectors import clear, copy
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array4, Matrix


@kernel
def to_taps(fft: Fft, weights: Array4, taps: Matrix) -> None:
    """(partitions, loudspeakers, 2, bins) -> (loudspeakers, at least partitions * block), zero-padded."""
    partitions, loudspeakers, _, bins = weights.shape
    time, block = fft.time[: partitions * loudspeakers], bins - 1
    inverse(fft, weights.reshape((len(time), 2, bins)), time)
    clear(taps)
    for row in range(len(time)):
        copy(time[row, :block], taps[row % loudspeakers, row // loudspeakers * block :])


@kernel
def from_taps(fft: Fft, taps: Matrix, weights: Array4) -> None:
    """The reverse of `to_taps`."""
    partitions, loudspeakers, _, bins = weights.shape
    time, block = fft.time[: partitions * loudspeakers], bins - 1
    clear(time)
    for row in range(len(time)):
        start = row // loudspeakers * block
        copy(taps[row % loudspeakers, start : start + block], time[row])
    forward(fft, time, weights.reshape((len(time), 2, bins)))


def impulse_response(weights: Array4) -> Matrix:
    """The taps (loudspeakers, partitions * block) of a filter."""
    block = weights.shape[3] - 1
    taps = np.fft.irfft(weights[:, :, 0] + 1j * weights[:, :, 1])[..., :block]
    return taps.transpose(1, 0, 2).reshape(weights.shape[1], -1).astype(np.float32)
