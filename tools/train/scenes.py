"""One seeded scene: a far end, and a microphone whose parts are known."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tools.train import sources, troubles
from tools.train.corpus import RATE, Collection, Signal
from tools.train.sources import active_level, at, gain

KINDS = {"double talk": 0.62, "far end only": 0.22, "near end only": 0.07, "headphones": 0.09}
# Scenes may dwell on devices that process their own echo, which are the hardest, or on music and chimes in the room,
# which the network would otherwise know only as echo.
FOCUSES = ("all", "devices", "room-music")
LEAD_IN = at(1.0)  # simulated and then cut off, so that a stream may open in mid-sound


class Scene(NamedTuple):
    far_end: Signal
    mic: Signal
    voice: Signal  # the microphone's parts that are to be kept
    noise: Signal
    voice_clean_db: float  # of the voice over the background in its own recording
    events: list[int]  # samples at which a reply is queued; negated, those at which playback is cut


def _queued(rng: Generator, far: Signal, spans: list[slice]) -> tuple[Signal, list[int]]:
    """Each reply sounds at some unknown time after it was handed over, and some are cut short."""
    played, events, free = np.zeros(len(far) + 4 * RATE, np.float32), [], 0
    least, spread_s = at(np.exp(rng.uniform(np.log(0.005), np.log(0.25)))), rng.choice([0.03, 0.1, 0.6])
    for span in spans:
        start, reply = max(free, span.start + least + at(rng.uniform(0, spread_s))), far[span.start : span.stop + 400]
        events.append(span.start)
        if rng.random() < 0.2:
            events.append(-span.stop)
            reply = reply[: max(0, span.stop + least - start)]
        played[start : start + len(reply)], free = reply, start + len(reply)
    return played[: len(far)], events


def _echo(
    rng: Generator,
    corpus: dict[str, Collection],
    played: Signal,
    microphone: Signal,
    plain: bool,
    processing: bool,
    uneven: bool,
) -> Signal:
    if rng.random() < 0.13:
        played = troubles.volume_step(rng, played)
    if not plain:
        played = troubles.loudspeaker(rng, played)
    if rng.random() < (0.05 if plain else 0.25):
        played = troubles.drifted(rng, played)
    echo = troubles.echo_path(rng, corpus["rooms"], played, microphone, rng.random() < (0.12 if plain else 0.5))
    if processing:
        echo = troubles.own_processing(rng, echo, uneven)
    return echo / np.float32(active_level(echo))


def make_scene(rng: Generator, corpus: dict[str, Collection], count: int, focus: str) -> Scene:
    devices = focus == "devices"
    kind, plain, music = rng.choice(list(KINDS), p=list(KINDS.values())), rng.random() < 0.35, rng.random() < 0.16
    if focus == "room-music":
        kind = rng.choice(list(KINDS))
    plain &= not devices
    processing = devices or (not plain and rng.random() < 0.3)
    cut = LEAD_IN * (rng.random() < 0.25)
    count, events = count + cut, list[int]()
    microphone = sources.equaliser(rng, rng.uniform(0, 4), rng.uniform(20, 200), sources.band_limit_hz(rng))
    far, spans = sources.far_end(rng, corpus, count, music)
    far *= kind != "near end only"
    queued = not cut and rng.random() < 0.12
    if queued:
        played, events = _queued(rng, far, spans if far.any() else [])
    elif rng.random() < 0.55:
        far += sources.hiss(rng, count) * gain(rng.uniform(-70, -25))
    echo, voice, clean_db = np.zeros(count, np.float32), np.zeros(count, np.float32), 100.0
    if kind in ("double talk", "far end only"):
        delay_s = rng.choice(
            [np.exp(rng.uniform(np.log(0.004), np.log(0.45))), rng.uniform(0.45, 0.9), -rng.uniform(0, 0.04)],
            p=[0.95, 0.035, 0.015],
        )
        played = played if queued else troubles.timing(rng, far, spans, at(delay_s))
        echo = _echo(rng, corpus, played, microphone, plain, processing, devices and rng.random() < 0.8)
    voice_db = (
        float(np.clip(rng.normal(-16 if music else -7, 10) if plain else rng.normal(0, 10), -34, 30)) * echo.any()
    )
    if kind != "far end only":
        dry, clean_db = sources.talker(rng, corpus["speech"], count, 0)
        voice = troubles.through(dry, troubles.room(rng, corpus["rooms"], rng.uniform(0, 28)), microphone)
        voice *= gain(voice_db) / np.float32(active_level(voice))
    noise_db = (
        min(voice_db - rng.uniform(3, 60), -rng.uniform(5, 60 if plain else 30)) if voice.any() else -rng.uniform(8, 60)
    )
    noise = sources.background(rng, corpus["noise"], count) * gain(max(noise_db, -70))
    if focus == "room-music":
        tune = sources.far_end(rng, corpus, count, True)[0] * (rng.random() < 0.6)
        for start in rng.integers(count, size=rng.integers(1, 5)):
            notes = sources.chime(rng)[: count - start]
            tune[start : start + len(notes)] += notes
        room = troubles.room(rng, corpus["rooms"], rng.uniform(-5, 25))
        noise = noise + troubles.through(tune, room, microphone) * gain(voice_db + rng.uniform(-20, 3))
    far, echo, voice, noise = (part[cut:] for part in (far, echo, voice, noise))
    curve = np.float32(1) if plain else troubles.microphone_gain(rng, echo + voice + noise, processing)
    echo, voice, noise = echo * curve, voice * curve, noise * curve
    mic = echo + voice + noise
    if rng.random() < 0.2:  # many devices pop as they start, and nobody wants to keep that
        pop, start = sources.click(rng), int(np.argmax(mic != 0)) % RATE + at(rng.uniform(0, 0.03))
        mic[start : start + len(pop)] += pop * gain(rng.uniform(-25, 8))
    scale = (gain(rng.uniform(0, 8)) if not plain and rng.random() < 0.12 else gain(rng.uniform(-35, -2))) / np.abs(
        mic
    ).max()
    return Scene(
        far * gain(rng.uniform(-40, -18)), (mic * scale).clip(-1, 1), voice * scale, noise * scale, clean_db, events
    )
