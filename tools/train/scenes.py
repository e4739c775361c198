"""One seeded scene: a far end, and a microphone whose parts are known."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tools.train import queueing, sounds, sources, troubles
from tools.train.corpus import RATE, Collection, Signal
from tools.train.effects import with_effects
from tools.train.machines import machine
from tools.train.sources import active_level, at, gain, log_uniform

KINDS = {"double talk": 0.68, "far end only": 0.14, "near end only": 0.08, "idle line": 0.03, "headphones": 0.07}
NEAR_ENDS = {
    "speech": 0.535, "performance": 0.135, "events": 0.06, "machine": 0.055,
    "speech and performance": 0.09, "speech and events": 0.09, "speech and machine": 0.035,
}  # fmt: skip
BESIDE_SPEECH_DB = {"performance": (-6, 6), "events": (2, 5), "machine": (-5, 6)}  # mean and deviation
# A plain device is linear. An enhancing one has sound effects, a processing one a canceller or codec of its own, and
# an uneven one is the hardest.
DEVICES = {"plain": 0.31, "distorting": 0.31, "enhancing": 0.14, "processing": 0.16, "uneven": 0.08}
FAR_ENDS = {"speech": 0.76, "music": 0.13, "band": 0.04, "performance": 0.05, "events": 0.02}
MUSIC = ("music", "band")
ENHANCED_MUSIC = 0.3  # share of the enhancing devices that play music, besides what FAR_ENDS gives
STEREO_MUSIC = 0.35  # share of the paired music that plays in stereo, while the far end is its mono mix
USER_FIRST = 0.13  # share of the paired scenes in which the far end only begins once the near end has had its turn
MACHINES = 0.03  # share of the backgrounds
QUEUED = 0.25  # share of the scenes
LEAD_IN = at(1.0)  # simulated and then cut off, so that a stream may open in mid-sound


class Scene(NamedTuple):
    far_end: Signal
    mic: Signal
    voice: Signal  # the microphone's parts: all that is in the foreground
    words: Signal  # the speech in that
    noise: Signal
    returns: bool  # the far end holds a later copy of the foreground
    sung: bool  # the foreground is a song
    speech_clean_db: float  # of the speech over the background in its own recording
    teaches_denoising: bool  # not if a dog or a motor is in the foreground, which may as well count as noise
    calls: list[queueing.Call] | None  # that hand a queued far end over; None for a paired one


class NearEnd(NamedTuple):
    words: Signal
    other: Signal
    kind: str
    sung: bool = False
    clean_db: float = 100.0


def _draw(rng: Generator, chances: dict[str, float]) -> str:
    return str(rng.choice(list(chances), p=list(chances.values())))


def _far_end(rng: Generator, corpus: dict[str, Collection], count: int, kind: str) -> tuple[Signal, list[slice]]:
    """Whatever a room may hold is also played, so that no kind of sound is taken for the near end's by itself."""
    if kind in ("performance", "band"):
        what = kind if kind == "band" else _draw(rng, sounds.PERFORMANCES)
        return sounds.performance(rng, corpus, count, what), [slice(0, count)]
    if kind == "events":
        return sounds.events(rng, corpus["non-speech"], count), [slice(0, count)]
    return sources.far_end(rng, corpus, count, kind == "music")


def _in_stereo(rng: Generator, corpus: dict[str, Collection], music: Signal) -> tuple[Signal, Signal]:
    """The mix of this music and a second part, each in its own place, and what the channels' difference adds."""
    part = sounds.performance(rng, corpus, len(music), str(rng.choice(["song", "instruments", "music"])))
    part = part * np.float32(active_level(music)) * gain(rng.normal(0, 4)) * (music != 0)
    places = rng.uniform(-1, 1, 2).astype(np.float32)
    side = troubles.through(places[0] * music + places[1] * part, troubles.room(rng, corpus["rooms"], 10))
    return music + part, side * np.float32(active_level(music) / active_level(side)) * gain(rng.uniform(-15, 0))


def _near_end(rng: Generator, corpus: dict[str, Collection], count: int, microphone: Signal, opening: int) -> NearEnd:
    """At the microphone, at an active level of one."""

    def heard(dry: Signal, least_direct_db: float) -> Signal:
        audio = troubles.through(dry, troubles.room(rng, corpus["rooms"], rng.uniform(least_direct_db, 30)), microphone)
        return audio / np.float32(active_level(audio))

    kind, silence, sung = _draw(rng, NEAR_ENDS), np.zeros(count, np.float32), False
    other, beside = silence, kind.removeprefix("speech and ")
    if beside == "performance":
        what = _draw(rng, sounds.PERFORMANCES)
        what = "music" if what in sounds.SUNG and beside != kind and rng.random() < 0.7 else what
        other, sung = heard(sounds.near_performance(rng, corpus, count, what), -10), what in sounds.SUNG
    elif beside == "events":
        other = heard(sounds.events(rng, corpus["non-speech"], count), 0)
    elif beside == "machine":
        other = heard(machine(rng, count), 5)
    if not kind.startswith("speech"):
        return NearEnd(silence, other, kind, sung)
    dry, clean_db = sources.talker(rng, corpus["speech"], count, opening)
    return NearEnd(heard(dry, 0), other * gain(rng.normal(*BESIDE_SPEECH_DB.get(beside, (0, 0)))), kind, sung, clean_db)


def _background(rng: Generator, noises: Collection, count: int) -> Signal:
    audio = sources.background(rng, noises, count)
    if rng.random() < MACHINES:
        audio = audio * gain(rng.uniform(-35, 0)) + machine(rng, count)
    return audio / np.float32(active_level(audio))


def _played(rng: Generator, far: Signal, spans: list[slice]) -> Signal:
    """A paired far end as the loudspeaker gets it."""
    delays_s = log_uniform(rng, 0.004, 0.45), rng.uniform(0.45, 0.9), -rng.uniform(0, 0.04)
    return troubles.timing(rng, far, spans, at(rng.choice(delays_s, p=[0.95, 0.035, 0.015])))


def _echo(rng: Generator, rooms: Collection, played: Signal, microphone: Signal, device: str) -> Signal:
    plain, steady = device == "plain", device in ("plain", "enhancing")
    for _ in range(rng.choice(4, p=[0.8, 0.1, 0.06, 0.04])):
        played = troubles.volume_step(rng, played)
    if device == "enhancing":
        played = with_effects(rng, played)
    if not plain and (device != "enhancing" or rng.random() < 0.3):
        played = troubles.loudspeaker(rng, played)
    if rng.random() < (0.05 if steady else 0.25):
        played = troubles.drifted(rng, played)
    echo = troubles.echo_path(rng, rooms, played, microphone, rng.random() < (0.12 if steady else 0.5))
    if device in ("processing", "uneven"):
        echo = troubles.own_processing(rng, echo, device == "uneven")
    echo = echo / np.float32(active_level(echo))
    return troubles.unplugged(rng, echo) if rng.random() < 0.09 else echo


def _voice_db(rng: Generator, near: NearEnd, plain: bool, music: bool) -> float:
    """Over the echo."""
    if not near.kind.startswith("speech"):
        return float(rng.normal(-2 if plain else 1, 7))
    return float(np.clip(rng.normal(-16 if music else -7, 10) if plain else rng.normal(-3, 9), -34, 30))


def _noise_db(rng: Generator, voice_db: float | None, clean: bool) -> float:
    """Over the echo. Some rooms are as loud as a car or a kiosk, whether or not anybody talks."""
    if rng.random() < 0.15:
        return rng.uniform(-15, 5) if voice_db is None else min(10, voice_db + rng.uniform(-6, 11))
    if voice_db is None:
        return -rng.uniform(8, 60)
    return max(-70, min(voice_db - rng.uniform(3, 55), -rng.uniform(5, 60 if clean else 35)))


def _recorded(rng: Generator, parts: list[Signal], device: str, queued: bool) -> list[Signal]:
    """From the echo, voice, words and noise in the room to the microphone's signal and the last three in it."""
    mic = parts[0] + parts[1] + parts[3]
    processing = device in ("processing", "uneven")
    curve = np.float32(1) if device == "plain" else troubles.microphone_gain(rng, mic, processing)
    mic = mic * curve
    if rng.random() < (0.18 if queued else 0.02):
        kept, wrong = queueing.fill_losses(rng, mic)
        mic, curve = mic * kept + wrong, curve * kept
    if rng.random() < 0.2:  # many devices pop as they start, and nobody wants to keep that
        pop, start = sources.click(rng), int(np.argmax(mic != 0)) % RATE + at(rng.uniform(0, 0.03))
        mic[start : start + len(pop)] += pop * gain(rng.uniform(-25, 8))
    clips = device != "plain" and rng.random() < 0.12
    scale = gain(rng.uniform(0, 8) if clips else rng.uniform(-35, -2)) / np.abs(mic).max()
    return [(mic * scale).clip(-1, 1), *(part * (curve * scale) for part in parts[1:])]


def make_scene(rng: Generator, corpus: dict[str, Collection], count: int, paired: bool = False) -> Scene:
    kind, device, far_kind = (_draw(rng, chances) for chances in (KINDS, DEVICES, FAR_ENDS))
    far_kind = str(rng.choice(MUSIC)) if device == "enhancing" and rng.random() < ENHANCED_MUSIC else far_kind
    queued = not paired and kind != "idle line" and rng.random() < QUEUED
    device = "plain" if queued and rng.random() < 0.3 else device  # the far end's position is trouble enough
    plain, total = device == "plain", count + (queueing.SPARE if queued else LEAD_IN * (rng.random() < 0.25))
    microphone = sources.equaliser(rng, rng.uniform(0, 4), rng.uniform(20, 200), sources.band_limit_hz(rng))
    silence, talks = np.zeros(total, np.float32), kind != "far end only" and not (queued and rng.random() < 0.1)
    opening = min(at(rng.uniform(1.5, 10)), total * 2 // 3) * (not queued and rng.random() < USER_FIRST)
    near = _near_end(rng, corpus, total, microphone, opening) if talks else NearEnd(silence, silence, "nothing")
    far, spans = silence, list[slice]()
    if kind not in ("near end only", "idle line"):
        far, spans = _far_end(rng, corpus, total - opening, far_kind)
        far, spans = np.pad(far, (opening, 0)), [slice(span.start + opening, span.stop + opening) for span in spans]
    returns = talks and not queued and rng.random() < (0.45 if kind == "headphones" or near.sung else 0.11)
    if queued:
        conversation = queueing.converse(rng, far, spans)
        far, played = conversation.far_end, conversation.played
        heard, calls = queueing.slip_microphone(rng, conversation, count)
    else:
        side = silence
        if far_kind in MUSIC and spans and rng.random() < STEREO_MUSIC:
            far, side = _in_stereo(rng, corpus, far)
        if kind == "idle line" or rng.random() < 0.55:
            far = far + sources.hiss(rng, total) * gain(rng.uniform(-70, -25))
        monitored = rng.random() < 0.55
        back = troubles.returned(rng, corpus["rooms"], near.words + near.other, monitored) if returns else silence
        in_track_alone = monitored and rng.random() < 0.6
        played = _played(rng, (far if in_track_alone else far + back) + side, spans)
        far, heard = (far + back)[-count:], np.arange(total - count, total)
    echo, voice_db = silence, 0.0
    if kind in ("double talk", "far end only", "idle line"):
        echo = _echo(rng, corpus["rooms"], played, microphone, device)
        voice_db = rng.uniform(15, 45) if kind == "idle line" else _voice_db(rng, near, plain, far_kind in MUSIC)
    parts = echo, (near.words + near.other) * gain(voice_db), near.words * gain(voice_db)
    clean = plain or (device == "enhancing" and rng.random() < 0.6)
    noise = _background(rng, corpus["noise"], count) * gain(_noise_db(rng, voice_db if talks else None, clean))
    mic, voice, words, noise = _recorded(rng, [*(part[heard] * (heard >= 0) for part in parts), noise], device, queued)
    return Scene(
        far * gain(rng.uniform(-40, -18)), mic, voice, words, noise,
        returns, near.sung, near.clean_db, not near.kind.endswith(("events", "machine")), calls if queued else None,
    )  # fmt: skip
