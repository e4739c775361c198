"""Why an echo is not being cancelled: at what delay and speed the microphone's envelopes follow the far end's."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.readings import Envelopes

# A rate, and another that audio of that rate is often labelled with.
MISLABELLED_HZ = ((44100, 48000), (22050, 24000), (16000, 22050), (16000, 24000), (8000, 16000), (16000, 48000))
CLOCK_ERRORS = np.arange(1, 13) * 1e-3  # tried in both directions; smaller ones are corrected, or nearly
LEAST_S = 3.0  # of envelopes; less proves nothing
SIGNIFICANT = 7.0  # standard deviations; unrelated voices stay below this over all speeds and delays
PEAK_PARTS = 30  # so much of the envelopes' length to either side of a peak is left out of that deviation
CLEARLY = 1.06  # another speed must match this much better than the same one


class Mismatch(NamedTuple):
    speed: float  # of the far end, relative to its echo
    delay_s: float  # of the echo after the far end, at the newest frame
    rates_hz: tuple[int, int] | None  # if the speed is that of a far end of the first rate, labelled as the second


def _best_lag(mic: NDArray[Any], far_end: NDArray[Any], speed: float) -> tuple[float, float, int]:
    """The correlation's peak, its standard deviations, and its lag. Time runs backwards from the newest frame."""
    frames, size = np.arange(len(far_end)), 2 ** int(np.ceil(np.log2(len(mic) * (1 + max(1, speed)))))
    slowed = np.stack([np.interp(np.arange(int(len(mic) * speed)) / speed, frames, band) for band in far_end.T], 1)
    lags = np.fft.irfft((np.fft.rfft(slowed, size, 0) * np.fft.rfft(mic, size, 0).conj()).sum(1), size)
    lag, overlap = int(lags.argmax()), min(len(mic), len(slowed))
    around = np.arange(overlap // PEAK_PARTS, overlap // 2)
    spread = np.sqrt(np.mean(np.square(lags[np.r_[lag - around, lag + around] % size]))) + 1e-9
    return lags[lag] / np.sqrt(overlap), lags[lag] / spread, lag if lag < len(slowed) else lag - size


def find_mismatch(envelopes: Envelopes) -> Mismatch | None:
    """None if the far end is not in the microphone at all."""
    if len(envelopes.mic) * envelopes.frame_s < LEAST_S:
        return None
    mic, far_end = (part[::-1] - part.mean(0) for part in (envelopes.mic, envelopes.far_end))
    speeds: dict[float, tuple[int, int] | None] = dict.fromkeys([1.0, *(1 + CLOCK_ERRORS), *(1 - CLOCK_ERRORS)])
    speeds |= {b / a: (a, b) for pair in reversed(MISLABELLED_HZ) for a, b in (pair, pair[::-1])}
    peaks = {speed: _best_lag(mic, far_end, speed) for speed in speeds}
    speed = max(peaks, key=lambda each: peaks[each][0] * (CLEARLY if each == 1 else 1))
    _, deviations, lag = peaks[speed]
    return Mismatch(float(speed), lag * envelopes.frame_s, speeds[speed]) if deviations > SIGNIFICANT else None
