"""Statistics over bands of neighbouring bins, where one bin alone would be too noisy."""

import numpy as np

from rtaec.jit.kernels import kernel
from rtaec.jit.simd import LANES, load, store, total
from rtaec.jit.state import Matrix, Vector

BAND = LANES  # bins: about eight independent values per block
_OFFSETS = np.float32((np.arange(BAND) + 0.5) / BAND - 0.5)  # of its bins from a band's centre, in bands
_BELOW, _ABOVE = np.maximum(-_OFFSETS, 0), np.maximum(_OFFSETS, 0)  # its neighbours' shares in them


@kernel
def band_dot(a: Matrix, b: Matrix, sums: Vector) -> None:
    """The real inner product of two spectra in each band. The Nyquist bin is left out."""
    for band in range(len(sums)):
        re, im = band * BAND, band * BAND + a.shape[1]
        sums[band] = total(load(a, re) * load(b, re) + load(a, im) * load(b, im))


@kernel
def spread(values: Vector, bins: Vector) -> None:
    """Interpolate band values to bins. Steps between bands would ring through the whole block."""
    last = len(values) - 1
    for band in range(last + 1):
        here = values[band]
        below, above = values[max(band - 1, 0)] - here, values[min(band + 1, last)] - here
        store(bins, band * BAND, here + below * load(_BELOW, 0) + above * load(_ABOVE, 0))
    bins[len(bins) - 1] = values[last]


@kernel
def repeat(values: Vector, bins: Vector) -> None:
    """Give each bin its band's value."""
    for band in range(len(values)):
        for k in range(band * BAND, band * BAND + BAND):
            bins[k] = values[band]
    bins[len(bins) - 1] = values[len(values) - 1]
