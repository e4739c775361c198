"""How long a filter would have to be for an echo that outlasts it: a hall's, or that of a second, later loudspeaker."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.delay.states import Tracker
from rtaec.dsp.excerpts import Excerpts
from rtaec.dsp.maths.fft import fast_size
from rtaec.dsp.maths.taps import impulse_response

CONVERGED = 0.8  # share of the echo path that a filter must have found before its decay means anything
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


def _second_path_s(
    mic: NDArray[Any], far_end: NDArray[Any], response: NDArray[Any], delay: int, rate: int
) -> float | None:
    """The time between the filter's echo and another of the far end, outside the filter."""
    past, span, tail = len(mic), far_end.shape[1], response.shape[1]
    size = fast_size(span + tail)
    spectra = np.fft.rfft(far_end, size)
    echo = np.fft.irfft((spectra * np.fft.rfft(response, size)).sum(0))[span - past - delay : span - delay]
    error = np.pad((mic - echo) * np.hanning(past).astype("f4"), (span - past, 0))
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
    return None if -APART_S < peak_s < tail / rate else abs(peak_s)


def _reverberation_taps(response: NDArray[Any]) -> float | None:
    """From the filter's decay after its first quarter. Differences leave out the bass, which is learnt least."""
    energies = np.square(np.diff(response), dtype=float).sum(0)
    earlier, later = np.array_split(energies[len(energies) // 4 :], 2)
    decay = later.sum() / (earlier.sum() + 1e-30)
    if not DECAYS[0] < decay < DECAYS[1]:
        return None
    missed = later.sum() * decay / (1 - decay) / energies.sum()
    return len(energies) + len(later) * math.log(WANTED_SHARE / missed, decay) if missed > MISSED_SHARE else None


def needed_tail_s(excerpts: Excerpts, slot: int, tracker: Tracker) -> float | None:
    """None if the echo does not outlast the filter."""
    response = impulse_response(excerpts.weights[slot].reshape(tracker.far.spectra.shape))
    delay = round(excerpts.delays[slot])
    if (
        apart_s := _second_path_s(excerpts.mic[slot], excerpts.far_end[slot], response, delay, tracker.rate)
    ) is not None:
        return apart_s + ROOM_S
    taps = _reverberation_taps(response) if excerpts.convergences[slot] > CONVERGED else None
    return None if taps is None else taps / tracker.rate
