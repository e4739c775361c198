"""Statistics over bands of neighbouring bins, where one bin alone would be too noisy."""

import numpy as np

from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Matrix, Vector

BAND = 16  # bins: about eight independent values per block, and a whole number of SIMD vectors


@kernel
def band_dot(a: Matrix, b: Matrix, sums: Vector) -> None:
    """The real inner product of two spectra in each band. The Nyquist bin is left out."""
    ar, ai, br, bi = a[0], a[1], b[0], b[1]
    width = (len(ar) - 1) // len(sums)  # BAND; as a constant, LLVM would unroll the loop rather than vectorise it
    for band in range(len(sums)):
        total = f32(0)
        for k in range(np.uintp(band * width), np.uintp(band * width + width)):
            total += ar[k] * br[k] + ai[k] * bi[k]
        sums[band] = total


@kernel
def spread(values: Vector, bins: Vector) -> None:
    """Interpolate band values to bins. Steps between bands would ring through the whole block."""
    last = len(values) - 1
    for band in range(last + 1):
        here = values[band]
        below, above = values[max(band - 1, 0)] - here, values[min(band + 1, last)] - here
        part = bins[band * BAND : band * BAND + BAND]
        for k in range(len(part)):
            offset = f32(k) * f32(1 / BAND) + f32(0.5 / BAND - 0.5)
            part[k] = here + abs(offset) * (below if offset < 0 else above)
    bins[len(bins) - 1] = values[last]


@kernel
def repeat(values: Vector, bins: Vector) -> None:
    """Give each bin its band's value."""
    for band in range(len(values)):
        for k in range(band * BAND, band * BAND + BAND):
            bins[k] = values[band]
    bins[len(bins) - 1] = values[len(values) - 1]
