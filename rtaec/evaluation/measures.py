"""Measures of cancellation, for scenes whose true echo is known."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LOWEST_HZ = 200.0  # power is measured above this, or a rumble filter would look like cancellation
WINDOW_S = 0.25
ACTIVE_SHARE = 0.1  # of the echo's mean power; quieter windows are pauses


def window_powers(signal: NDArray[Any], rate: int, window_s: float = WINDOW_S) -> NDArray[Any]:
    size = round(window_s * rate)
    spectrum = np.fft.rfft(signal, 2 * len(signal))
    rise = (np.fft.rfftfreq(2 * len(signal), 1 / rate) / LOWEST_HZ) ** 4
    audible = np.fft.irfft(spectrum * rise / np.sqrt(1 + rise**2))[: len(signal) // size * size]
    return np.asarray(np.square(audible.reshape(-1, size)).mean(1) + 1e-20)


def erle_db(echo: NDArray[Any], left: NDArray[Any], rate: int, start_s: float, stop_s: float) -> float:
    """The mean, in dB, of echo over what is `left` of it, in the quarter seconds in which the echo is active."""
    span = slice(round(start_s / WINDOW_S), round(stop_s / WINDOW_S))
    before, after = window_powers(echo, rate)[span], window_powers(left, rate)[span]
    active = before > ACTIVE_SHARE * before.mean()
    return float(np.mean(10 * np.log10(before[active] / after[active])))


def mismatch_db(true: NDArray[Any], estimate: NDArray[Any]) -> float:
    """The paper's system mismatch of (loudspeakers, taps); the estimate may be the shorter."""
    taps = estimate.shape[1]
    missed = np.square(true[:, :taps] - estimate).sum(1) + np.square(true[:, taps:]).sum(1)
    return float(10 * np.log10(np.mean(missed / np.square(true).sum(1))))
