"""What is played and said in a scene, and the background behind it. All of it is at about unit active level."""

from typing import Any

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft, signal

from tools.train.corpus import RATE, Collection, Signal

FADE = 80  # samples at either end of a spurt
CLEAN_DB = 38.0  # a speaker's level over their own background, from which on they count as clean


def at(seconds: float) -> int:
    return round(seconds * RATE)


def gain(db: Any) -> Any:
    return np.float32(10) ** (np.float32(db) / 20)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def white(rng: Generator, count: int) -> Signal:
    return rng.standard_normal(count, np.float32)


def active_level(audio: Signal) -> float:
    powers = np.square(audio[: len(audio) // 512 * 512]).reshape(-1, 512).mean(1) + 1e-30
    return float(np.sqrt(powers[powers >= powers.mean() / 30].mean()))


def wander(rng: Generator, count: int, seconds: float) -> Signal:
    """A random curve of unit variance that changes in about this time."""
    step = max(1, at(seconds))
    knots = white(rng, count // step + 2)
    return (knots[:-1, None] + np.diff(knots)[:, None] * np.arange(step, dtype=np.float32) / step).ravel()[:count]


def colour(rng: Generator, bins: int, depth_db: float, low_hz: float, high_hz: float) -> Signal:
    """A random smooth magnitude response between two corners."""
    hz = np.linspace(1, RATE / 2, bins, dtype=np.float32)
    db = np.interp(np.log(hz), np.linspace(np.log(60), np.log(RATE / 2), 9), rng.normal(0, depth_db, 9))
    edges = (1 + (low_hz / hz) ** rng.choice([2, 4, 6])) * (1 + (hz / high_hz).clip(0.5, 2) ** 40)
    return (gain(db) / np.sqrt(edges)).astype(np.float32)


def equaliser(rng: Generator, depth_db: float, low_hz: float, high_hz: float) -> Signal:
    """The same as a minimum-phase impulse response."""
    cepstrum = fft.irfft(np.log(colour(rng, 513, depth_db, low_hz, high_hz) + 1e-4))
    cepstrum[1:512] *= 2
    return fft.irfft(np.exp(fft.rfft(cepstrum[:513], 1024)))[:384]


def band_limit_hz(rng: Generator) -> float:
    return float(rng.choice([RATE, rng.uniform(6000, 7800), rng.uniform(3300, 6000)], p=[0.6, 0.28, 0.12]))


def spurts(
    rng: Generator, count: int, start: int, lengths_s: tuple[float, float], pauses_s: tuple[float, float]
) -> list[slice]:
    spans = []
    while start < count - 4 * FADE:
        stop = min(count, start + at(log_uniform(rng, *lengths_s)))
        spans.append(slice(start, stop))
        start = stop + at(log_uniform(rng, *pauses_s))
    return spans


def pick_speaker(rng: Generator, speech: Collection, clean: bool) -> int:
    odds = speech.lengths * (1 / (1 + np.exp((CLEAN_DB - speech.clean_db) / 4)) + 0.03 if clean else 1)
    return int(rng.choice(len(odds), p=odds / odds.sum()))


def perform(rng: Generator, source: Collection, numbers: list[int], count: int, spans: list[slice]) -> Signal:
    """Fill the spans from these recordings, each going on where it stopped, at one random speed."""
    speed = rng.choice([1, rng.uniform(0.8, 1.22)], p=[0.3, 0.7])
    total = sum(span.stop - span.start for span in spans)
    wanted, pieces = int(total * speed) + RATE, list[Signal]()
    while (left := wanted - sum(map(len, pieces))) > 0:
        number = numbers[len(pieces) % len(numbers)]
        length = min(left, int(source.lengths[number]), at(rng.uniform(3, 25)))
        pieces.append(source.excerpt(number, int(rng.integers(2**31)), length) * gain(rng.normal(0, 2)))
    audio = np.concatenate(pieces)
    audio = audio if speed == 1 else soxr.resample(audio, RATE * speed, RATE, "MQ")
    out, ramp = np.zeros(count, np.float32), np.linspace(0, 1, FADE, dtype=np.float32)
    for span in spans:
        piece, audio = np.split(audio, [span.stop - span.start])
        out[span] = piece * gain(rng.normal(0, 2))
        out[span][:FADE] *= ramp
        out[span][-FADE:] *= ramp[::-1]
    return out


def chime(rng: Generator) -> Signal:
    """A few notes, as of a prompt tone or a ring."""
    notes = []
    for _ in range(rng.integers(1, 4)):
        time, hz = np.arange(at(rng.uniform(0.06, 0.6))) / RATE, log_uniform(rng, 250, 2500)
        partials = hz * np.r_[1, rng.choice([1.26, 1.5, 2, 2.76, 3], rng.integers(3), replace=False)]
        note = sum(rng.uniform(0.3, 1) * np.sin(2 * np.pi * each * time) for each in partials)
        notes.append(
            note * np.exp(-time * rng.choice([0, rng.uniform(3, 20)])) * np.minimum(1, time / rng.uniform(1e-3, 0.02))
        )
    return (np.concatenate(notes) * gain(rng.normal(4, 4))).astype(np.float32)


def far_end(rng: Generator, corpus: dict[str, Collection], count: int, music: bool) -> tuple[Signal, list[slice]]:
    """The signal, and the spans in which it sounds."""
    start = int(rng.choice([0, rng.uniform(0, at(1.5)), rng.uniform(0.1, 0.6) * count], p=[0.35, 0.45, 0.2]))
    steady = rng.random() < (0.8 if music else 0.35)
    spans = spurts(rng, count, start, (20, 60) if steady else (1, 7), (0.3, 3))
    if music:
        audio = perform(rng, corpus["music"], [int(rng.integers(len(corpus["music"].lengths)))], count, spans)
    else:
        audio = perform(
            rng, corpus["speech"], [pick_speaker(rng, corpus["speech"], False) for _ in "abc"], count, spans
        )
    if rng.random() < 0.1:
        for span in spans[: rng.choice([1, 9])]:
            notes = np.pad(chime(rng), (0, at(rng.uniform(0.1, 1.5))))[: span.stop - span.start]
            audio[span][: len(notes)] = notes
    if rng.random() < 0.6:
        audio = signal.oaconvolve(audio, equaliser(rng, 3, rng.uniform(20, 250), band_limit_hz(rng)))[:count]
        audio[np.abs(audio) < 1e-5] = 0  # the transform's rounding would fill the digital silence
    return audio / np.float32(active_level(audio)), spans


def talker(rng: Generator, speech: Collection, count: int, opening: int) -> tuple[Signal, float]:
    """The near end's dry voice, and how far over its own background it is, in dB.

    With an `opening`, it speaks first, and then listens while the far end begins at that sample.
    """
    start = int(rng.choice([0, rng.uniform(0, 0.3), rng.uniform(0.3, 0.85)], p=[0.15, 0.5, 0.35]) * count)
    manners = ((4, 30), (0.3, 2)), ((1, 5), (0.6, 5)), ((0.25, 1.2), (0.7, 4))
    lengths_s, pauses_s = manners[rng.choice(3, p=[0.42, 0.3, 0.28])]
    speakers = [pick_speaker(rng, speech, True) for _ in range(2)]
    if opening:
        spans = spurts(rng, max(at(0.7), opening - at(rng.uniform(0, 2.5))), at(rng.uniform(0, 0.3)), *manners[0])
        spans += spurts(rng, count, opening + at(log_uniform(rng, 0.8, 12)), lengths_s, pauses_s)
    else:
        spans = spurts(rng, count, start, lengths_s, pauses_s)
    audio = perform(rng, speech, speakers, count, spans)
    return audio, float(speech.clean_db[speakers].min())


def hiss(rng: Generator, count: int) -> Signal:
    size = 2**15  # repeated after 2 s, which nothing here can notice
    tilt = (1 + np.linspace(0, RATE / 2, size // 2 + 1, dtype=np.float32) / rng.uniform(50, 500)) ** -rng.uniform(
        0, 1.2
    )
    shape = colour(rng, len(tilt), 3, rng.uniform(10, 150), band_limit_hz(rng)) * tilt
    audio = white(rng, size) if rng.random() < 0.2 else fft.irfft(fft.rfft(white(rng, size)) * shape, size)
    return np.resize(audio / audio.std(), count)


def _recorded_noise(rng: Generator, noises: Collection, count: int) -> Signal:
    """There are few recordings, so each is heard at many speeds and in many colours."""
    speed = 2 ** rng.uniform(-0.4, 0.6)
    audio = noises.excerpt(int(rng.integers(len(noises.lengths))), int(rng.integers(2**31)), int(count * speed) + RATE)
    audio = soxr.resample(audio, RATE * speed, RATE, "LQ")
    audio = signal.oaconvolve(audio, equaliser(rng, 4, rng.uniform(20, 200), RATE))[:count]
    return audio / np.float32(active_level(audio))


def background(rng: Generator, noises: Collection, count: int) -> Signal:
    audio = hiss(rng, count)
    if rng.random() < 0.45:
        audio = audio * gain(rng.uniform(-30, 0)) + _recorded_noise(rng, noises, count)
    if rng.random() < 0.25:  # traffic, wind and rustling come and go
        swell = gain(wander(rng, count, log_uniform(rng, 0.08, 2)) * rng.uniform(3, 9))
        audio = audio + hiss(rng, count) * swell * gain(rng.uniform(-15, 0))
    if rng.random() < 0.15:
        phase = 2 * np.pi * rng.choice([50, 60, int(rng.integers(80, 1500))]) * np.arange(RATE) / RATE
        hum = sum(gain(rng.normal(-8, 8)) * np.sin(harmonic * phase) for harmonic in range(1, 6))
        audio += np.resize(np.float32(hum), count)
    for start in rng.integers(count, size=rng.integers(1, 12) * (rng.random() < 0.25)):
        knock = click(rng)[: count - start]
        audio[start : start + len(knock)] += knock * gain(rng.uniform(5, 25))
    return audio / np.float32(active_level(audio))


def click(rng: Generator) -> Signal:
    decay = np.exp(-np.arange(at(0.15), dtype=np.float32) / at(log_uniform(rng, 0.001, 0.03)))
    knock = signal.lfilter([1], [1, -rng.uniform(0, 0.99)], white(rng, len(decay)) * decay)
    return (3 * knock / np.abs(knock).max()).astype(np.float32)
