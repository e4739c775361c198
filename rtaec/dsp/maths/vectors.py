"""Loops over whole contiguous arrays, for kernels that may not use array expressions."""

import math

from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Flat, Matrix, Vector

# Added to every power that divides or decays. It is 200 dB below full scale, and keeps float32
# state clear of denormal numbers, which are slow.
TINY = 1e-20


@kernel
def copy(source: Flat, target: Flat) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def clear(target: Flat) -> None:
    for i in range(len(target)):
        target[i] = 0


@kernel
def fill(target: Flat, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel
def scale(target: Flat, factor: float) -> None:
    by = f32(factor)
    for i in range(len(target)):
        target[i] *= by


@kernel
def add_scaled(target: Flat, source: Flat, factor: float) -> None:
    by = f32(factor)
    for i in range(len(target)):
        target[i] += by * source[i]


@kernel
def multiply(a: Flat, b: Flat, target: Flat) -> None:
    for i in range(len(target)):
        target[i] = a[i] * b[i]


@kernel
def dot(a: Flat, b: Flat) -> float:
    total = f32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total)


@kernel
def mean(values: Flat) -> float:
    total = f32(0)
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@kernel
def variance(values: Flat) -> float:
    """Power without DC."""
    centre, total = f32(mean(values)), f32(0)
    for i in range(len(values)):
        total += (values[i] - centre) * (values[i] - centre)
    return total / len(values)


@kernel
def treble_power(samples: Vector) -> float:
    """Power of the first difference: what is audible, and what small loudspeakers play, without rumble."""
    total, later = f32(0), samples[1:]
    for i in range(len(later)):
        total += (later[i] - samples[i]) * (later[i] - samples[i])
    return total / len(samples)


@kernel
def deinterleave(frames: Matrix, block: Matrix, at: int) -> None:
    """From (frames, channels) into (channels, samples), from the sample `at` on."""
    for channel in range(len(block)):
        row = block[channel, at:]
        for i in range(len(frames)):
            row[i] = frames[i, channel]


@kernel
def interleave(block: Matrix, at: int, frames: Matrix) -> None:
    """The reverse of `deinterleave`."""
    for channel in range(len(block)):
        row = block[channel, at:]
        for i in range(len(frames)):
            frames[i, channel] = row[i]


@kernel
def is_finite(value: float) -> bool:
    """Numba's `math.isfinite` asks whether x - x is NaN, which LLVM takes for zero once it sees that x is a sum."""
    return abs(value) < math.inf
