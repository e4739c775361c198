"""Batched real FFTs. A spectrum is (2, bins): real parts, then imaginary parts, so that loops vectorise."""

import numpy as np
import rocket_fft

from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Complex2, Indices, Matrix, State, zeros


class Fft(State):
    """Unnormalised forward transforms, as numpy.fft.rfft, of up to `rows` signals at once."""

    time: Matrix  # (rows, size) for callers to use as scratch
    packed: Complex2
    axes: Indices

    def __init__(self, size: int, rows: int) -> None:
        self.time = zeros(rows, size)
        self.packed = np.full((rows, size // 2 + 1), 0, np.complex64)
        self.axes = np.array([1], np.int64)


def fast_size(least: float) -> int:
    """The smallest even length of at least `least` samples that transforms quickly."""
    return 2 * int(rocket_fft.good_size(int(np.ceil(least / 2)), True))


@kernel
def forward(fft: Fft, time: Matrix, spectra: Array3) -> None:
    """(rows, size) -> (rows, 2, bins)."""
    packed = fft.packed[: len(time)]
    rocket_fft.r2c(time, packed, fft.axes, True, 1.0, 1)
    for row in range(len(time)):
        source, re, im = packed[row], spectra[row, 0], spectra[row, 1]
        for k in range(len(source)):
            re[k], im[k] = source[k].real, source[k].imag


@kernel
def inverse(fft: Fft, spectra: Array3, time: Matrix) -> None:
    """(rows, 2, bins) -> (rows, size)."""
    packed = fft.packed[: len(time)]
    for row in range(len(time)):
        target, re, im = packed[row], spectra[row, 0], spectra[row, 1]
        for k in range(len(target)):
            target[k] = complex(re[k], im[k])
    rocket_fft.c2r(packed, time, fft.axes, False, 1.0 / time.shape[1], 1)
