"""How long a filter would have to be for an echo that outlasts it: a hall's, or that of a second, later loudspeaker."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.delay.states import Tracker
from rtaec.dsp.maths.fft import fast_size

PAST_S = 1.0  # of the microphone that is examined: several syllables
BAND_HZ = (150, 4000)  # where speech and small loudspeakers overlap
WHITENING_FLOOR = 0.1  # bins under this share of the mean amplitude are not raised, since they are mostly noise
SIGNIFICANT = 8.0  # standard deviations of a second loudspeaker's peak in the correlation of far end and error,
UNIQUE = 1.5  # which must be this many times any peak
APART_S = 0.1  # that is further off than this: tones, beats and loops have many
ROOM_S = 0.25  # of filter that this loudspeaker's own reverberation needs
MISSED_SHARE = 0.03  # of a hall's echo beyond the filter, from which on a listener hears it,
WANTED_SHARE = 0.003  # and that the advised filter leaves
DECAYS = (0.15, 0.7)  # of the energy from one part of the filter to the next: a hall's. Beyond that it is noise


def _white(spectrum: NDArray[Any]) -> NDArray[Any]:
    size = np.abs(spectrum)
    return np.asarray(spectrum / (size + WHITENING_FLOOR * size.mean() + 1e-30))


def _second_path_s(tracker: Tracker, response: NDArray[Any]) -> float | None:
    """The time between the filter's echo and another of the far end, outside the filter."""
    rate, past, delay = tracker.rate, round(PAST_S * tracker.rate), round(tracker.far.delay)
    span = past + tracker.longest + tracker.tail
    far_end, size = tracker.far.history.newest(span), fast_size(span + tracker.tail)
    spectra = np.fft.rfft(far_end, size)
    echo = np.fft.irfft((spectra * np.fft.rfft(response, size)).sum(0))[span - past - delay : span - delay]
    error = np.pad((tracker.mics.newest(past)[0] - echo) * np.hanning(past).astype("f4"), (span - past, 0))
    low, high = (round(hz * size / rate) for hz in BAND_HZ)
    cross = _white(np.fft.rfft(error, size)[low:high]) * _white(spectra[:, low:high]).conj()
    count = fast_size(2 * high)
    lag_s = size / rate / count
    score = np.abs(np.fft.ifft(cross, count)[:, : round((span - past) / rate / lag_s)]).max(0)
    lags_s = np.arange(len(score)) * lag_s - delay / rate
    peak_s = float(lags_s[score.argmax()])
    others = score[np.abs(lags_s - peak_s) > APART_S]
    if not len(others) or score.max() <= max(UNIQUE * others.max(), SIGNIFICANT * others.std()):
        return None
    return None if -APART_S < peak_s < tracker.tail / rate else abs(peak_s)


def _reverberation_taps(response: NDArray[Any]) -> float | None:
    """From the filter's decay after its first quarter. Differences leave out the bass, which is learnt least."""
    energies = np.square(np.diff(response), dtype=float).sum(0)
    earlier, later = np.array_split(energies[len(energies) // 4 :], 2)
    decay = later.sum() / (earlier.sum() + 1e-30)
    if not DECAYS[0] < decay < DECAYS[1]:
        return None
    missed = later.sum() * decay / (1 - decay) / energies.sum()
    return len(energies) + len(later) * math.log(WANTED_SHARE / missed, decay) if missed > MISSED_SHARE else None


def needed_tail_s(tracker: Tracker, response: NDArray[Any], converged: bool) -> float | None:
    """`response` is the first microphone's filter, (loudspeakers, taps). None if the echo does not outlast it."""
    if (apart_s := _second_path_s(tracker, response)) is not None:
        return apart_s + ROOM_S
    taps = _reverberation_taps(response) if converged else None
    return None if taps is None else taps / tracker.rate
