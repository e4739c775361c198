"""Sound effects that a device applies after the point where its audio can be captured. No filter predicts them."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from tools.train.corpus import RATE, Signal
from tools.train.sources import active_level, at, gain, log_uniform, wander, white
from tools.train.troubles import gain_curve, peak_envelope, through


def _band(rng: Generator, audio: Signal, hz: float | tuple[float, float], kind: str) -> Signal:
    sections = signal.butter(int(rng.integers(1, 5)) + (kind == "lowpass"), hz, kind, fs=RATE, output="sos")
    return signal.sosfilt(sections, audio).astype(np.float32)


def _overtones(rng: Generator, band: Signal) -> Signal:
    """From one of the usual generators of harmonics. Some work at the band's own level, and some at a fixed one."""
    size = gain_curve(peak_envelope(band, log_uniform(rng, 0.02, 0.3)), len(band), log_uniform(rng, 0.002, 0.03))
    size = (size + 1e-4 * active_level(band)) ** (follows := rng.choice([1, 1, 0.7, 0]))
    size = size * (2 * active_level(band)) ** (1 - follows)
    x, kind = band / size, rng.integers(5)
    if kind == 0:  # a rectifier
        shaped = np.abs(x) + rng.uniform(0, 1) * x
    elif kind == 1:  # a saturator, which may be lopsided
        shaped = np.arctan(log_uniform(rng, 2, 30) * (x + rng.choice([0, 1]) * rng.uniform(0, 0.3) * np.abs(x)))
    elif kind == 2:  # polynomials
        shaped = np.polynomial.chebyshev.chebval(x.clip(-1, 1), np.r_[0, 0, rng.normal(0, 1, rng.integers(2, 6))])
    elif kind == 3:  # an integrator that each zero crossing clears
        sums, rising = np.cumsum(np.abs(x), dtype=float), np.diff(np.sign(x), prepend=0) > 0
        shaped = np.minimum(sums - np.maximum.accumulate(sums * rising), at(0.02))
    else:  # multiples of the phase, as a pitch shifter gives
        analytic = signal.hilbert(x, fft.next_fast_len(len(x)))[: len(x)]
        turn = analytic / (np.abs(analytic) + 1e-9)
        shaped = sum(rng.random() * (analytic * turn**more).real for more in range(1, rng.integers(2, 6)))
    return (shaped * size).astype(np.float32)


def _as_loud(audio: Signal, other: Signal, db: float) -> Signal:
    return audio * np.float32(active_level(other) / active_level(audio)) * gain(db)


def _virtual_bass(rng: Generator, audio: Signal) -> Signal:
    corner_hz = log_uniform(rng, 90, 400)
    bass, reach_hz = _band(rng, audio, corner_hz, "lowpass"), corner_hz * rng.uniform(2.5, 8)
    added = _band(rng, _overtones(rng, bass), (corner_hz * rng.uniform(0.6, 1.3), reach_hz), "bandpass")
    rest = _band(rng, audio, corner_hz * rng.uniform(0.5, 1.2), "highpass") if rng.random() < 0.8 else audio
    return rest + _as_loud(added, bass, rng.uniform(-16, 4))


def _exciter(rng: Generator, audio: Signal) -> Signal:
    corner_hz = log_uniform(rng, 600, 3500)
    source = _band(rng, audio, (corner_hz, 2 * corner_hz), "bandpass")
    added = _band(rng, _overtones(rng, source), corner_hz * rng.uniform(1, 2), "highpass")
    return audio + _as_loud(added, source, rng.uniform(-18, 3))


def _multiband_compressor(rng: Generator, audio: Signal) -> Signal:
    """It may lift what is soft by tens of dB. With one band it is a leveller."""
    bands, rest = [], audio
    for hz in sorted(log_uniform(rng, 100, 5000) for _ in range(rng.integers(5))):
        bands.append(_band(rng, rest, hz, "lowpass"))
        rest = _band(rng, rest, hz, "highpass")
    out, slope, release_s = np.zeros_like(audio), rng.uniform(0.4, 1), log_uniform(rng, 0.02, 0.6)
    for band in (*bands, rest):
        over = peak_envelope(band, release_s) / (active_level(band) * gain(rng.uniform(-20, 6)))
        curve = gain_curve(np.maximum(over, 1) ** -slope, len(band), log_uniform(rng, 0.0005, 0.02))
        out += _as_loud(band * curve, band, rng.normal(0, 3))
    return out


def _chorus(rng: Generator, audio: Signal) -> Signal:
    """A copy whose delay wanders, as virtual surround makes."""
    now, depth = np.arange(len(audio)), at(log_uniform(rng, 1e-4, 3e-3))
    lag = at(rng.uniform(0.002, 0.025)) + depth * (3 + wander(rng, len(audio), log_uniform(rng, 0.1, 2)))
    return audio + np.interp(now - lag, now, audio).astype(np.float32) * gain(rng.uniform(-15, 0))


def _widening(rng: Generator, audio: Signal) -> Signal:
    """The difference of two channels, which a mono loopback lacks: the same notes, each in a place of its own."""
    frames = signal.ShortTimeFFT(signal.windows.hann(1024, sym=False), 512, RATE)
    spectra = frames.stft(audio)
    bins, times = int(rng.integers(2, 12)), int(rng.integers(2, 30))
    places = rng.normal(0, 1, (len(spectra) // bins + 1, spectra.shape[1] // times + 1, 2)) @ [1, 1j]
    side = frames.istft(spectra * places.repeat(bins, 0).repeat(times, 1)[: len(spectra), : spectra.shape[1]])
    return audio + _as_loud(side[: len(audio)].astype(np.float32), audio, rng.uniform(-20, -2))


def _ambience(rng: Generator, audio: Signal) -> Signal:
    """Reverberation that outlasts the filter."""
    count = at(rng.uniform(0.5, 1.6))
    tail = white(rng, count) * gain(np.linspace(0, -45, count))
    return audio + _as_loud(through(audio, tail), audio, rng.uniform(-20, -4))


# In the order in which they are applied, each with its chance.
EFFECTS: dict[Callable[[Generator, Signal], Signal], float] = {
    _widening: 0.17, _chorus: 0.1, _ambience: 0.07, _virtual_bass: 0.55, _exciter: 0.17, _multiband_compressor: 0.4,
}  # fmt: skip


def with_effects(rng: Generator, audio: Signal) -> Signal:
    """One or more of EFFECTS."""
    chosen: list[Callable[[Generator, Signal], Signal]] = []
    while not chosen:
        chosen = [effect for effect, chance in EFFECTS.items() if rng.random() < chance]
    for effect in chosen:
        audio = effect(rng, audio).astype(np.float32)
    return audio
