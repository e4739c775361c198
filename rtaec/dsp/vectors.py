"""Loops over whole contiguous arrays, for kernels that may not use array expressions."""

from typing import Any

from numpy.typing import NDArray

from rtaec.dsp.compiler import f32, keep_apart, kernel

# Added to every power that divides or decays. It is 200 dB below full scale, and keeps float32
# state clear of denormal numbers, which are slow.
TINY = 1e-20


@kernel
def copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    keep_apart()
    values, out = source.reshape(source.size), target.reshape(target.size)
    for i in range(len(values)):
        out[i] = values[i]


@kernel
def clear(target: NDArray[Any]) -> None:
    keep_apart()
    out = target.reshape(target.size)
    for i in range(len(out)):
        out[i] = 0


@kernel
def scale(target: NDArray[Any], factor: float) -> None:
    keep_apart()
    out, by = target.reshape(target.size), f32(factor)
    for i in range(len(out)):
        out[i] *= by


@kernel
def add_scaled(target: NDArray[Any], source: NDArray[Any], factor: float) -> None:
    keep_apart()
    by = f32(factor)
    for i in range(len(target)):
        target[i] += by * source[i]


@kernel
def multiply(a: NDArray[Any], b: NDArray[Any], target: NDArray[Any]) -> None:
    keep_apart()
    for i in range(len(target)):
        target[i] = a[i] * b[i]


@kernel
def dot(a: NDArray[Any], b: NDArray[Any]) -> float:
    keep_apart()
    total = f32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total)


@kernel
def mean(values: NDArray[Any]) -> float:
    keep_apart()
    total = f32(0)
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@kernel
def variance(values: NDArray[Any]) -> float:
    """Power without DC."""
    keep_apart()
    centre, total = f32(mean(values)), f32(0)
    for i in range(len(values)):
        total += (values[i] - centre) * (values[i] - centre)
    return total / len(values)


@kernel
def treble_power(samples: NDArray[Any]) -> float:
    """Power of the first difference: what is audible, and what small loudspeakers play, without rumble."""
    keep_apart()
    total, later = f32(0), samples[1:]
    for i in range(len(later)):
        total += (later[i] - samples[i]) * (later[i] - samples[i])
    return total / len(samples)
