"""Measuring impulse responses with exponential sweeps, one loudspeaker after another."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.meters import CLIP_LEVEL
from rtaec.errors import InputError

SWEEP_S = 2.0
PAUSE_S = 1.5  # before each sweep and after the last: for the device's latency, the room's decay, and the noise
LOWEST_HZ = 60.0
HIGHEST_SHARE = 0.98  # of half the sample rate
FADE_S = 0.01
REGULARISATION = 1e-3  # of the sweep's mean power: outside its band the response fades to zero
LEAD_S = 0.008  # kept before the first sound; the latency before that differs at every start
ONSET_SHARE = 0.3  # of a response's peak
SPEECH_HZ = (100.0, 4000.0)  # the band in which the noise is judged
STRETCH_S = 0.05  # the noise is the median power of such stretches after the response
LEAST_SNR_DB = 25.0  # response over noise; an entry cancels no more than its own accuracy


class BadTake(InputError):
    """A measurement that is not good enough to keep."""


def _sweep(rate: int, level_db: float) -> NDArray[Any]:
    time = np.arange(round(SWEEP_S * rate)) / rate
    growth = np.log(HIGHEST_SHARE * rate / 2 / LOWEST_HZ) / SWEEP_S
    fade = np.minimum(1, np.minimum(time, time[::-1]) / FADE_S)
    return np.asarray(10 ** (level_db / 20) * fade * np.sin(2 * np.pi * LOWEST_HZ * np.expm1(growth * time) / growth))


def excitation(rate: int, loudspeakers: int, level_db: float, taps: int) -> NDArray[np.float32]:
    """(frames, loudspeakers) to play."""
    sweep, pause = _sweep(rate, level_db), round(PAUSE_S * rate) + taps
    signal = np.zeros((pause + loudspeakers * (len(sweep) + pause), loudspeakers), np.float32)
    for channel in range(loudspeakers):
        signal[pause + channel * (len(sweep) + pause) :, channel][: len(sweep)] = sweep
    return signal


def _snr_db(windows: NDArray[Any], taps: int, rate: int) -> NDArray[Any]:
    """Per row: the first `taps` over what follows. Overtones land before a response, and so do not count."""
    size, stretch = windows.shape[1], round(STRETCH_S * rate)
    frequency = np.fft.rfftfreq(2 * size, 1 / rate)
    inside = (frequency >= SPEECH_HZ[0]) & (frequency <= SPEECH_HZ[1])
    power = np.square(np.fft.irfft(np.fft.rfft(windows, 2 * size) * inside)[:, :size])
    rest = power[:, size - max(1, (size - taps) // stretch) * stretch :]
    noise = np.median(rest.reshape(len(rest), -1, stretch).mean(2), 1)
    return np.asarray(10 * np.log10(power[:, :taps].mean(1) / (noise + 1e-30) + 1e-30))


def responses(recorded: NDArray[Any], rate: int, loudspeakers: int, level_db: float, taps: int) -> NDArray[Any]:
    """(loudspeakers, taps) from one microphone's recording of `excitation`."""
    if np.abs(recorded).max() >= CLIP_LEVEL:
        raise BadTake("the microphone clipped; lower its gain, the volume, or --level-db")
    sweep, pause = _sweep(rate, level_db), round(PAUSE_S * rate) + taps
    size, lead = 2 ** int(np.ceil(np.log2(len(recorded) + len(sweep)))), round(LEAD_S * rate)
    spectrum = np.fft.rfft(sweep, size)
    power = np.abs(spectrum) ** 2
    whole = np.fft.irfft(np.fft.rfft(recorded, size) * spectrum.conj() / (power + REGULARISATION * power.mean()))
    starts = pause + np.arange(loudspeakers) * (len(sweep) + pause) - lead
    windows = np.stack([whole[start : start + pause] for start in starts])
    sizes = np.abs(windows[:, lead : pause - taps])
    first = int((sizes >= ONSET_SHARE * sizes.max(1, keepdims=True)).argmax(1).min())
    snr_db = _snr_db(windows[:, first:], taps, rate)
    if snr_db.min() < LEAST_SNR_DB:
        raise BadTake(
            f"loudspeaker {snr_db.argmin() + 1} is only {max(0, snr_db.min()):.0f} dB above the noise, and "
            f"{LEAST_SNR_DB:.0f} dB are needed; check that it plays, raise the volume or --level-db, "
            "or quieten the room"
        )
    return windows[:, first : first + taps].astype(np.float32)
