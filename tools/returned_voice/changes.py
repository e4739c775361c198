"""What may happen to the user's voice on its way from the microphone into the far end."""

from collections.abc import Callable

import numpy as np
import scipy.signal
import soxr
from numpy.random import Generator

from rtaec.support.samples import Frames
from tools.long_calls.sounds import hiss, room

PACKET_S = 0.02
Change = Callable[[Generator, Frames, int], Frames]


def convolve(sound: Frames, path: Frames) -> Frames:
    return np.asarray(scipy.signal.oaconvolve(sound, path)[: len(sound)], np.float32)


def dry_path(rng: Generator, rate: int) -> Frames:
    """As from a laptop's loudspeaker to its microphone: a direct sound, and a few milliseconds of ringing."""
    time = np.arange(round(0.05 * rate)) / rate
    path = hiss(rng, len(time), 0) * np.exp(-time / rng.uniform(0.002, 0.01))
    path *= rng.uniform(0.1, 0.5) / np.linalg.norm(path)
    path[0] = 1
    return np.asarray(path, np.float32)


def _power(sound: Frames, rate: int, seconds: float) -> Frames:
    """Relative to the mean, around each sample."""
    size = round(seconds * rate)
    power = np.maximum(0, scipy.signal.oaconvolve(sound**2, np.ones(size, np.float32), "same"))
    return np.asarray(power / power.mean())


def _filtered(sound: Frames, rate: int, order: int, edges_hz: float | tuple[float, float], kind: str) -> Frames:
    return np.asarray(scipy.signal.sosfilt(scipy.signal.butter(order, edges_hz, kind, fs=rate, output="sos"), sound))


def _each_span(values: Frames, rate: int, seconds: float, frames: int) -> Frames:
    return np.repeat(values, round(seconds * rate))[:frames]


def _telephone(rng: Generator, sound: Frames, rate: int) -> Frames:
    return _filtered(sound, rate, 4, (300, 3400), "bandpass")


def _gated(rng: Generator, sound: Frames, rate: int) -> Frames:
    return sound * (_power(sound, rate, 0.04) > rng.uniform(0.05, 0.6))


def _compressed(rng: Generator, sound: Frames, rate: int) -> Frames:
    return (sound * (_power(sound, rate, 0.02) + 0.02) ** -rng.uniform(0.15, 0.4)).astype(np.float32)


def _clipped(rng: Generator, sound: Frames, rate: int) -> Frames:
    top = rng.uniform(1, 3) * sound.std()
    return np.asarray(np.clip(sound, -top, top))


def _coded(rng: Generator, sound: Frames, rate: int) -> Frames:
    """A codec's noise follows the voice's level."""
    return np.asarray(sound + hiss(rng, len(sound), rng.uniform(-25, -10)) * np.abs(sound))


def _denoised(rng: Generator, sound: Frames, rate: int) -> Frames:
    size = round(0.032 * rate)
    spectra = scipy.signal.stft(sound, nperseg=size)[2]
    power = np.abs(spectra) ** 2
    gains = power / (power + rng.uniform(0.1, 1) * power.mean(1, keepdims=True))
    return np.asarray(scipy.signal.istft(spectra * gains, nperseg=size)[1][: len(sound)])


def _dull(rng: Generator, sound: Frames, rate: int) -> Frames:
    return _filtered(sound, rate, 2, rng.uniform(600, 2500), "lowpass")


def _thin(rng: Generator, sound: Frames, rate: int) -> Frames:
    return _filtered(sound, rate, 2, rng.uniform(300, 900), "highpass")


def _drifting(rng: Generator, sound: Frames, rate: int) -> Frames:
    slower = soxr.resample(sound, rate, rate * (1 + rng.uniform(20e-6, 200e-6)))
    return np.asarray(slower[: len(sound)])


def _lossy(rng: Generator, sound: Frames, rate: int) -> Frames:
    arrived = rng.random(len(sound) // round(PACKET_S * rate) + 1) > 0.1
    return sound * _each_span(arrived.astype(np.float32), rate, PACKET_S, len(sound))


def _leaking(rng: Generator, sound: Frames, rate: int) -> Frames:
    """The other side's canceller fails for a second at a time."""
    gains = rng.choice(np.array([0.02, 1], np.float32), len(sound) // rate + 1)
    return sound * _each_span(gains, rate, 1, len(sound))


CHANGES: dict[str, Change] = {
    "whole": lambda rng, sound, rate: sound,
    "inverted": lambda rng, sound, rate: -sound,
    "as on a telephone": _telephone,
    "gated": _gated,
    "compressed": _compressed,
    "clipped": _clipped,
    "coded": _coded,
    "denoised": _denoised,
    "dull": _dull,
    "thin": _thin,
    "drifting": _drifting,
    "in lossy packets": _lossy,
    "leaking": _leaking,
    "through a laptop": lambda rng, sound, rate: convolve(sound, dry_path(rng, rate)),
    "through a room": lambda rng, sound, rate: convolve(sound, room(rng, 1, 1, rate)[0, 0]),
}
