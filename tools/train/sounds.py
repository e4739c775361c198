"""What a room holds besides speech: songs, instruments, tones, and short sounds such as coughs, cries and doors."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import signal

from tools.train.corpus import RATE, Collection, Signal
from tools.train.sources import active_level, at, chime, click, gain, log_uniform, perform, spurts, wander, white

PERFORMANCES = {
    "song": 0.16,
    "sung notes": 0.11,
    "made-up song": 0.13,
    "instruments": 0.2,
    "music": 0.2,
    "band": 0.09,
    "tones": 0.11,
}
SUNG = ("song", "sung notes", "made-up song")  # whether these are words is left open
MADE_UP_EVENTS = 0.2  # share of the short sounds that are synthesised, since the corpus has few cats and hinges
UNBROKEN = 0.25  # share of the room's performances
KEY_ROWS_HZ, KEY_COLUMNS_HZ = (697, 770, 852, 941), (1209, 1336, 1477, 1633)


def _faded(audio: Signal, rise_s: float, fall_s: float) -> Signal:
    time = np.arange(len(audio), dtype=np.float32) / RATE
    return audio * np.minimum(1, np.minimum(time / rise_s, time[::-1] / fall_s))


def _at_speed(audio: Signal, speed: float) -> Signal:
    return soxr.resample(audio.astype(np.float32), RATE * round(speed, 2), RATE, "LQ")


def _resonant(rng: Generator, source: Signal, size: float, width_hz: float) -> Signal:
    """Through the formants of a random vowel, from a throat that is `size` times smaller than a man's."""
    for low, high in (280, 900), (900, 2300), (2300, 3100), (3200, 4300):
        radius, hz = np.exp(-np.pi * width_hz * rng.uniform(0.6, 2) / RATE), min(7500, size * rng.uniform(low, high))
        source = signal.lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * hz / RATE), radius**2], source)
    return source / (source.std() + 1e-12)


def _voiced(rng: Generator, hz: Signal, size: float, width_hz: float) -> Signal:
    """Pulses at this pitch, through one vowel that turns into another."""
    half, harmonics = np.pi * (np.cumsum(hz / RATE) % 1) + 1e-6, int(0.49 * RATE / hz.max())
    pulses = np.sin((2 * harmonics + 1) * half) / np.sin(half) - 1
    source = signal.lfilter([1], [1, -rng.uniform(0.5, 0.98)], pulses)
    source += white(rng, len(hz)) * source.std() * gain(rng.uniform(-50, -18))
    share = np.linspace(0, rng.choice([0, 1]), len(hz))
    return (1 - share) * _resonant(rng, source, size, width_hz) + share * _resonant(rng, source, size, width_hz)


def _tune_hz(rng: Generator, count: int, lowest_hz: float) -> Signal:
    note = at(log_uniform(rng, 0.2, 1.6))
    steps = np.repeat(rng.integers(0, 11, count // note + 1), note)[:count].astype(float)
    keep = np.exp(-1 / at(rng.uniform(0.005, 0.06)))
    steps = signal.lfilter([1 - keep], [1, -keep], steps, zi=[keep * steps[0]])[0]
    vibrato = rng.uniform(0, 0.8) * np.sin(2 * np.pi * rng.uniform(4, 7.5) * np.arange(count) / RATE)
    return lowest_hz * 2 ** ((steps + vibrato + rng.uniform(0, 0.15) * wander(rng, count, 0.05)) / 12)


def _made_up_song(rng: Generator, count: int) -> Signal:
    lowest_hz, size, phrases = log_uniform(rng, 100, 600), rng.uniform(0.95, 1.3), list[Signal]()
    while sum(map(len, phrases)) < count:
        phrase = _voiced(rng, _tune_hz(rng, at(rng.uniform(0.8, 5)), lowest_hz), size, 110)
        phrase *= gain(rng.uniform(0, 3) * wander(rng, len(phrase), 0.4))
        phrases.append(np.pad(_faded(phrase, rng.uniform(0.02, 0.2), 0.1), (0, at(rng.uniform(0.02, 0.5)))))
    return np.concatenate(phrases)[:count]


def _melody(rng: Generator, notes: Collection, numbers: Signal, count: int, beat_s: float) -> Signal:
    """Notes from one recording of them, each moved by a few semitones."""
    numbers = numbers[notes.names[numbers] == rng.choice(np.unique(notes.names[numbers]))]
    out, start, ring = np.zeros(count, np.float32), 0, rng.choice([1.1, 1.1, 3])
    while start < count:
        length, speed = at(beat_s * rng.choice([0.5, 1, 1, 2])), 2 ** (rng.integers(-3, 5) / 12)
        note = _at_speed(notes.whole(rng.choice(numbers))[: int(ring * length * speed)], speed)
        note = _faded(note, 0.002, 0.05)[: count - start]
        out[start : start + len(note)] += note * gain(rng.normal(0, 2))
        start += min(length, len(note) + 1)
    return out


def _plucked_bass(rng: Generator, count: int, beat_s: float) -> Signal:
    out, start, lowest_hz = np.zeros(count, np.float32), 0, log_uniform(rng, 35, 100)
    sizes, ring_s = np.arange(1, 6) ** -rng.uniform(0.7, 3), log_uniform(rng, 0.15, 3)
    while start < count:
        time = np.arange(min(count - start, at(beat_s * rng.choice([0.5, 1, 1, 2, 4]))), dtype=np.float32) / RATE
        phase = np.float32(2 * np.pi * lowest_hz * 2 ** (rng.integers(13) / 12)) * time
        note = np.sum([size * np.sin(order * phase) for order, size in enumerate(sizes, 1)], 0)
        out[start : start + len(time)] = _faded(note * np.exp(-time / ring_s), 0.005, 0.02) * gain(rng.normal(0, 3))
        start += len(time)
    return out


def _drums(rng: Generator, count: int, beat_s: float) -> Signal:
    out, time = np.zeros(count + RATE, np.float32), np.arange(at(0.3)) / RATE
    kick = 3 * np.sin(2 * np.pi * rng.uniform(45, 90) * time + 10 * np.exp(-time / 0.02)) * np.exp(-time / 0.07)
    for drum in kick, click(rng), click(rng):
        bar = rng.random(8) < 0.4
        for number, start in enumerate(range(0, count, at(beat_s / 2))):
            out[start : start + len(drum)] += drum * bar[number % len(bar)] * gain(rng.normal(0, 2))
    return out[:count]


def _band(rng: Generator, notes: Collection, numbers: Signal, count: int) -> Signal:
    """Instruments over a bass line, and often drums: the corpus has few pieces with a strong bass."""
    beat_s = log_uniform(rng, 0.3, 1.2)
    parts = [_melody(rng, notes, numbers, count, beat_s) for _ in range(rng.integers(1, 4))]
    parts += [_drums(rng, count, beat_s)] * (rng.random() < 0.6)
    above = np.sum([part / np.float32(active_level(part)) * gain(rng.normal(-4, 4)) for part in parts], 0)
    bass = _plucked_bass(rng, count, beat_s)
    return above + bass / np.float32(active_level(bass)) * gain(rng.normal(0, 4))


def key_tone(rng: Generator) -> Signal:
    time, pair = np.arange(at(log_uniform(rng, 0.05, 0.4))) / RATE, (KEY_ROWS_HZ, KEY_COLUMNS_HZ)
    tone = np.sum([gain(rng.normal(0, 1)) * np.sin(2 * np.pi * rng.choice(hz) * time) for hz in pair], 0)
    return _faded(tone, *[log_uniform(rng, 1e-4, 5e-3)] * 2)


def _tones(rng: Generator, count: int) -> Signal:
    """Key tones, chimes and beeps, or a whistle or siren."""
    kind, pieces = rng.integers(4), list[Signal]()
    while sum(map(len, pieces)) < count:
        if kind < 2:
            piece = key_tone(rng)
        elif kind == 2:
            piece = chime(rng)
        else:
            phase = 2 * np.pi * np.cumsum(_tune_hz(rng, at(rng.uniform(0.5, 3)), log_uniform(rng, 400, 2000))) / RATE
            piece = _faded(np.sin(phase) + gain(rng.uniform(-40, -5)) * np.sin(2 * phase), 0.03, 0.05)
        pieces.append(np.pad(piece, (0, at(log_uniform(rng, 0.05, 1.5)))))
    return np.concatenate(pieces)[:count]


def performance(rng: Generator, corpus: dict[str, Collection], count: int, kind: str) -> Signal:
    """One of PERFORMANCES without a break, at an active level of one."""
    singing = corpus["singing"]
    songs, sung = singing.named("song"), singing.named("held-vowel", "notes_hadzi", "notes_vocobox")
    played = np.setdiff1d(np.arange(len(singing.names)), np.r_[songs, sung])
    if kind == "music":
        music = corpus["music"]
        audio = perform(rng, music, [int(rng.integers(len(music.lengths)))], count, [slice(0, count)])
    elif kind == "song" and len(songs):
        speed, odds = log_uniform(rng, 0.8, 1.45), np.sqrt(singing.lengths[songs])
        number = rng.choice(songs, p=odds / odds.sum())
        audio = _at_speed(singing.excerpt(number, int(rng.integers(2**31)), int(count * speed) + RATE), speed)[:count]
    elif kind == "sung notes" and len(sung):
        audio = _melody(rng, singing, sung, count, log_uniform(rng, 0.4, 2.5))
    elif kind == "band" and len(played):
        audio = _band(rng, singing, played, count)
    elif kind == "instruments" and len(played):
        beat_s, parts = log_uniform(rng, 0.25, 2.5), rng.choice([1, 1, 2, 3, 4])
        audio = np.sum([_melody(rng, singing, played, count, beat_s) for _ in range(parts)], 0)
    else:
        audio = _tones(rng, count) if kind == "tones" else _made_up_song(rng, count)
    return (audio / active_level(audio)).astype(np.float32)


def _made_up_event(rng: Generator) -> Signal:
    """A wail that rises and falls, as of a cat or a baby, or the uneven pulses of a hinge."""
    count = at(log_uniform(rng, 0.3, 1.8))
    if rng.random() < 0.65:
        arch = np.sin(np.pi * np.linspace(0, 1, count) ** rng.uniform(0.4, 1.5)) * rng.uniform(0.1, 0.7)
        octaves = arch + rng.uniform(0, 0.04) * wander(rng, count, log_uniform(rng, 0.003, 0.1))
        audio = _voiced(rng, log_uniform(rng, 300, 900) * 2**octaves, rng.uniform(1.3, 2.2), 250)
    else:
        octaves = rng.uniform(0.1, 0.7) * wander(rng, count, 0.3) + rng.uniform(0, 0.2) * wander(rng, count, 0.01)
        audio = _voiced(rng, np.minimum(3000, log_uniform(rng, 20, 900) * 2**octaves), rng.uniform(0.7, 2), 30)
        audio = np.diff(audio, prepend=0) * gain(5 * wander(rng, count, 0.08))
    return _faded(audio / audio.std(), rng.uniform(0.01, 0.15), rng.uniform(0.03, 0.3))


def events(rng: Generator, clips: Collection, count: int) -> Signal:
    """Short sounds with pauses between them. Each kind of the corpus is about as likely as another."""
    kinds = np.array([name.split("_")[0] for name in clips.names])
    out, start = np.zeros(count, np.float32), int(rng.uniform(0, 0.4) * count)
    while start < count - RATE // 4:
        if rng.random() < MADE_UP_EVENTS:
            sound = _made_up_event(rng)
        else:
            names, sizes = np.unique(kinds, return_counts=True)
            kind = rng.choice(names, p=sizes**0.3 / np.sum(sizes**0.3))
            sound = clips.whole(rng.choice(np.flatnonzero(kinds == kind)))[: at(3.5)]
            sound = _faded(_at_speed(sound, float(np.exp(rng.normal(0.03, 0.17)))), 0.002, 0.02)
        sound = sound[: count - start]
        out[start : start + len(sound)] = sound * gain(rng.normal(0, 4))
        start += len(sound) + at(log_uniform(rng, 0.15, 3))
    return out


def near_performance(rng: Generator, corpus: dict[str, Collection], count: int, kind: str) -> Signal:
    """With a late start and breaks, or else playing all along, as a radio does."""
    start = int(rng.choice([0, rng.uniform(0, 0.6)], p=[0.2, 0.8]) * count)
    audio, out = performance(rng, corpus, count, kind), np.zeros(count, np.float32)
    if rng.random() < UNBROKEN:
        return audio
    for span in spurts(rng, count, start, (3, 60), (0.5, 4)):
        out[span] = _faded(audio[: span.stop - span.start], 0.005, 0.05)
        audio = audio[span.stop - span.start :]
    return out
