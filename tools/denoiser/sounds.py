"""The voices that the denoiser must keep, and the noises that it is to remove. All are at an active level of one."""

import numpy as np
import soxr
from numpy.random import Generator
from scipy import signal

from tools.train.corpus import FRAME, RATE, Collection, Signal
from tools.train.sounds import SUNG, key_tone, near_performance
from tools.train.sources import active_level, at, background, gain, log_uniform, perform, pick_speaker, spurts, wander

Corpus = dict[str, Collection]

VOICES = {"speech": 0.75, "child": 0.05, "singing": 0.1, "cries": 0.035, "instruments": 0.05, "key tones": 0.015}
NOISES = {"recorded": 0.62, "made up": 0.19, "babble": 0.14, "music": 0.02, "animals and doors": 0.03}
REVERBERANT = 0.3  # share of the voices and of the noises. A voice's reverberation is kept with it
CRIES, OTHER_EVENTS = ("cry", "scream", "laugh", "baby-cry"), ("bird", "dog", "door", "cat")
GATE = 3.0  # times a recording's own background, under which it is silenced: a target with hiss would teach to keep it


def _excerpt(rng: Generator, source: Collection, number: int, count: int, speed: float) -> Signal:
    audio = source.excerpt(number, int(rng.integers(2**31)), int(count * speed) + RATE // 10)
    return soxr.resample(audio, RATE * speed, RATE, "LQ")[:count]


def _gated(audio: Signal) -> Signal:
    frames = audio.reshape(-1, FRAME // 2)
    powers = np.square(np.diff(frames)).mean(1)
    gains = (1 - GATE * np.percentile(powers[powers > 0], 5) / (powers + 1e-20)).clip(0)
    gains = np.maximum(gains, np.maximum(np.roll(gains, 1), np.roll(gains, -1)))
    slopes = np.diff(gains, append=gains[-1])[:, None] * np.linspace(0, 1, frames.shape[1], dtype=np.float32)
    return (frames * (gains[:, None] + slopes)).ravel()


def _speech(rng: Generator, speech: Collection, count: int) -> Signal:
    start = int(rng.choice([0, rng.uniform(0, 0.4)], p=[0.25, 0.75]) * count)
    lengths_s, pauses_s = (((3, 20), (0.3, 2)), ((0.4, 2.5), (0.3, 2.5)))[rng.random() < 0.25]
    speakers = [pick_speaker(rng, speech, True) for _ in range(2)]
    return _gated(perform(rng, speech, speakers, count, spurts(rng, count, start, lengths_s, pauses_s)))


def _events(rng: Generator, clips: Collection, kinds: tuple[str, ...], count: int) -> Signal:
    out, start = np.zeros(count, np.float32), int(rng.uniform(0, 0.3) * count)
    numbers = clips.named(*kinds) if len(clips.named(*kinds)) else np.arange(len(clips.lengths))  # if it has none
    while start < count:
        clip = clips.whole(rng.choice(numbers))[: at(3.5)]
        clip = soxr.resample(clip, RATE * log_uniform(rng, 0.8, 1.3), RATE, "LQ")[: count - start]
        out[start : start + len(clip)] = clip * gain(rng.normal(0, 3))
        start += len(clip) + at(log_uniform(rng, 0.1, 2))
    return out


def _dialling(rng: Generator, count: int) -> Signal:
    pieces = list[Signal]()
    while sum(map(len, pieces)) < count:
        pieces.append(np.pad(key_tone(rng), (at(log_uniform(rng, 0.05, 1.5)), 0)))
    return np.concatenate(pieces)[:count]


def _in_a_room(rng: Generator, rooms: Collection, audio: Signal) -> Signal:
    response = rooms.whole(int(rng.integers(len(rooms.lengths))))[: at(0.8)]
    return signal.oaconvolve(audio, response)[: len(audio)]


def _finished(rng: Generator, corpus: Corpus, audio: Signal) -> Signal:
    if rng.random() < REVERBERANT:
        audio = _in_a_room(rng, corpus["rooms"], audio)
    return (audio / active_level(audio)).astype(np.float32)


def voice(rng: Generator, corpus: Corpus, count: int) -> Signal:
    """`count` is a multiple of FRAME."""
    kind = rng.choice(list(VOICES), p=list(VOICES.values()))
    if kind == "singing":
        audio = near_performance(rng, corpus, count, str(rng.choice(SUNG)))
    elif kind == "instruments":
        audio = near_performance(rng, corpus, count, "instruments")
    elif kind == "key tones":
        audio = _dialling(rng, count)
    elif kind == "cries":
        audio = _events(rng, corpus["non-speech"], CRIES, count)
    elif kind == "child":
        audio = _speech(rng, corpus["speech"], 2 * count)
        audio = soxr.resample(audio, RATE * rng.uniform(1.15, 1.4), RATE, "LQ")[:count]
    else:
        audio = _speech(rng, corpus["speech"], count)
    return _finished(rng, corpus, audio)


def _recorded(rng: Generator, source: Collection, count: int) -> Signal:
    odds = np.sqrt(source.lengths)
    return _excerpt(rng, source, rng.choice(len(odds), p=odds / odds.sum()), count, 2 ** rng.normal(0, 0.35))


def _babble(rng: Generator, corpus: Corpus, count: int) -> Signal:
    """So many talkers that none stands out, since one who does is a voice."""
    speech, audio = corpus["speech"], np.zeros(count, np.float32)
    for _ in range(round(log_uniform(rng, 6, 24))):
        speaker = int(rng.integers(len(speech.lengths)))
        audio += speech.excerpt(speaker, int(rng.integers(2**31)), count) * gain(rng.normal(0, 2))
    return _in_a_room(rng, corpus["rooms"], audio)


def noise(rng: Generator, corpus: Corpus, count: int) -> Signal:
    kind = rng.choice(list(NOISES), p=list(NOISES.values()))
    if kind == "made up":
        audio = background(rng, corpus["noise"], count)
    elif kind == "babble":
        audio = _babble(rng, corpus, count)
    elif kind == "animals and doors":
        audio = _events(rng, corpus["non-speech"], OTHER_EVENTS, count)
    else:
        audio = _recorded(rng, corpus["music" if kind == "music" else "noise"], count)
    if rng.random() < 0.15:  # it comes and goes
        audio = audio * gain(rng.uniform(2, 8) * wander(rng, count, log_uniform(rng, 0.3, 4)))
    return _finished(rng, corpus, audio)
