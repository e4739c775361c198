"""Why an echo is not being cancelled: at what delay and speed the microphone's envelopes follow the far end's."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.envelope_log import Envelopes

# A rate, and another that audio of that rate is often labelled with.
MISLABELLED_HZ = ((44100, 48000), (22050, 24000), (16000, 22050), (16000, 24000), (8000, 16000), (16000, 48000))
CLOCK_ERRORS = np.arange(1, 13) * 1e-3  # tried in both directions; smaller ones are corrected, or nearly
LEAST_S = 3.0  # of envelopes; less proves nothing
SIGNIFICANT = 7.0  # standard deviations; unrelated voices stay below this over all speeds and delays
PEAK_PARTS = 30  # so much of the envelopes' length to either side of a peak is left out of that deviation
CLEARLY = 1.2  # standard deviations by which another speed must match better than the same one; noise stays under 0.8
UNIQUE = 1.3  # the peak over any other; a sound that repeats matches at many delays, and shows none
MISSING_DB = 15.0  # under what their usual ratio predicts: one signal's sound is then not in the other
AUDIBLE_DB = 20.0  # over the other's floor, from which on it would have shown
AROUND = 2  # frames to either side in which it may be


class Mismatch(NamedTuple):
    speed: float  # of the far end, relative to its echo
    delay_s: float  # of the echo after the far end, at the newest frame
    rates_hz: tuple[int, int] | None  # if the speed is that of a far end of the first rate, labelled as the second
    unheard: float = 0.0  # share of the far end's sound that is not in the microphone: a cause has next to none
    unplayed: float = 0.0  # and of the microphone's that is not in the far end
    of_replies: bool = False  # the speed is that of each queued reply, and the delay is not known


def _best_lag(mic: NDArray[Any], far_end: NDArray[Any], speed: float) -> tuple[float, float, int]:
    """The correlation's peak, its standard deviations or 0 if it has rivals, and its lag. Time runs backwards."""
    frames, size = np.arange(len(far_end)), 2 ** int(np.ceil(np.log2(len(mic) * (1 + max(1, speed)))))
    slowed = np.stack([np.interp(np.arange(int(len(mic) * speed)) / speed, frames, band) for band in far_end.T], 1)
    lags = np.fft.irfft((np.fft.rfft(slowed, size, 0) * np.fft.rfft(mic, size, 0).conj()).sum(1), size)
    lag, overlap = int(lags.argmax()), min(len(mic), len(slowed))
    around = np.arange(overlap // PEAK_PARTS, overlap // 2)
    others = lags[np.r_[lag - around, lag + around] % size]
    deviations = lags[lag] / (np.sqrt(np.mean(np.square(others))) + 1e-9) * (lags[lag] > UNIQUE * others.max())
    return lags[lag] / np.sqrt(overlap), deviations, lag if lag < len(slowed) else lag - size


def _missing_share(source_db: NDArray[Any], copy_db: NDArray[Any]) -> float:
    """Of the sound in `source_db`, which has been brought to the level of its supposed copy."""
    around = np.max([np.roll(copy_db, frames) for frames in range(-AROUND, AROUND + 1)], 0)
    weights = 10 ** (source_db / 20) * (source_db > np.percentile(copy_db, 5) + AUDIBLE_DB)
    return float(weights[around < source_db - MISSING_DB].sum() / (weights.sum() + 1e-30))


def _missing_shares(envelopes: Envelopes, lag: int) -> tuple[float, float]:
    heard = np.arange(max(0, lag), len(envelopes.mic) + min(0, lag))
    mic_db, far_db = (10 * np.log10(envelopes.powers[at, side] + 1e-12) for side, at in enumerate((heard, heard - lag)))
    likeness = np.maximum((envelopes.mic[heard] * envelopes.far_end[heard - lag]).sum(1), 0) + 1e-9
    gain_db = np.quantile(mic_db - far_db, 0.5, method="inverted_cdf", weights=likeness)
    return _missing_share(far_db + gain_db, mic_db), _missing_share(mic_db - gain_db, far_db)


def find_mismatch(envelopes: Envelopes) -> Mismatch | None:
    """None if the far end is not in the microphone at all."""
    if len(envelopes.mic) * envelopes.frame_s < LEAST_S:
        return None
    mic, far_end = (part[::-1] - part.mean(0) for part in (envelopes.mic, envelopes.far_end))
    speeds: dict[float, tuple[int, int] | None] = dict.fromkeys([1.0, *(1 + CLOCK_ERRORS), *(1 - CLOCK_ERRORS)])
    speeds |= {b / a: (a, b) for pair in reversed(MISLABELLED_HZ) for a, b in (pair, pair[::-1])}
    peaks = {speed: _best_lag(mic, far_end, speed) for speed in speeds}
    speed = max(peaks, key=lambda each: peaks[each][0])
    if peaks[speed][1] * (1 - peaks[1.0][0] / (peaks[speed][0] + 1e-30)) < CLEARLY:
        speed = 1.0
    _, deviations, lag = peaks[speed]
    if deviations <= SIGNIFICANT:
        return None
    shares = _missing_shares(envelopes, lag) if speed == 1 else (0.0, 0.0)
    return Mismatch(float(speed), lag * envelopes.frame_s, speeds[speed], *shares)
