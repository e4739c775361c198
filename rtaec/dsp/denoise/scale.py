"""The denoiser's scale of frequency. A *point* is one bin up to 3 kHz, where harmonics matter, and several above.

The points are grouped into *bands* of equal size, which share the network's weights.
"""

from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Vector

RUNS = ((96, 1), (16, 2), (16, 8))  # of points, and the bins in each of them: up to 3, 4 and 8 kHz
POINTS = sum(points for points, _ in RUNS)
BAND_POINTS = 16
BANDS = POINTS // BAND_POINTS


@kernel
def pool_bins(bins: Vector, points: Vector) -> None:
    """Each point's mean."""
    point = first = 0
    for count, width in RUNS:
        source, target, share = bins[first:], points[point:], f32(1 / width)
        for i in range(count):
            total = f32(0)
            for k in range(i * width, i * width + width):
                total += source[k]
            target[i] = share * total
        point, first = point + count, first + count * width


@kernel
def spread_points(points: Vector, bins: Vector) -> None:
    point = first = 0
    for count, width in RUNS:
        source, target = points[point:], bins[first:]
        for i in range(count):
            for k in range(i * width, i * width + width):
                target[k] = source[i]
        point, first = point + count, first + count * width
