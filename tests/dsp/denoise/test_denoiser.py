"""What `denoise_db` does to noise that changes, and to voices."""

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db
from scipy import signal

from rtaec import EchoCanceller, cancel_echo

S = Scene(seconds=8)


def denoised(mic, rate=RATE, depth_db=30, **keys):
    return cancel_echo(mic, np.zeros(len(mic)), rate, config={"denoise_db": depth_db} | keys)


def clatter(rng):
    """Keys that are struck a few times a second, over a rumble that swells and fades."""
    strikes = (rng.random(len(S.voice)) < 6 / RATE) * rng.uniform(0.3, 1, len(S.voice))
    keys = signal.oaconvolve(strikes, rng.standard_normal(400) * np.exp(-np.arange(400) / 60))[: len(S.voice)]
    rumble = signal.lfilter([1], [1, -0.95], rng.standard_normal(len(keys))) * (
        1.3 + np.sin(np.arange(len(keys)) / 4000)
    )
    return 0.01 * (keys / keys.std() + rumble / rumble.std())


@pytest.mark.parametrize(("rate", "keys"), [(8000, {}), (RATE, {}), (RATE, {"block": None}), (44100, {})], ids=str)
def test_noise_that_changes_is_lowered_alone_and_under_a_voice(rng, rate, keys):
    noise, voice = (soxr.resample(x, RATE, rate) for x in (clatter(rng), S.voice * (np.arange(8 * RATE) > 3 * RATE)))
    out, alone, talk = denoised(voice + noise, rate, **keys), slice(rate, 3 * rate), slice(3 * rate, None)
    assert level_db(out[alone]) < level_db(noise[alone]) - 15
    assert level_db((out - voice)[talk]) < level_db(noise[talk]) - 1.5


@pytest.mark.parametrize("depth_db", [6, 15])
def test_nothing_is_lowered_by_more_than_is_asked(rng, depth_db):
    noise = clatter(rng)
    plain = denoised(noise, depth_db=0)
    before, after = (np.square(x).reshape(-1, 1600).mean(1) for x in (plain, denoised(noise, depth_db=depth_db)))
    lowered_db = 10 * np.log10(before / after)
    assert depth_db - 1 < np.median(lowered_db) and lowered_db.max() < depth_db + 0.3


def sung():
    time = np.arange(8 * RATE) / RATE
    phase = 2 * np.pi * np.cumsum(220 * 2 ** (time // 1 % 4 / 6) * (1 + 0.015 * np.sin(35 * time))) / RATE
    return 0.03 * sum(np.sin(n * phase) / n**1.5 for n in range(1, 14)) * (time % 4 > 1)


VOICES = {
    "soft": lambda: S.voice / 100,
    "a child's": lambda: soxr.resample(S.voice, 1.35 * RATE, RATE),
    "clipped, as a shout": lambda: np.tanh(30 * S.voice),
    "reverberant": lambda: signal.oaconvolve(S.voice, S.paths[0]),
    "sung": sung,
}


@pytest.mark.parametrize("name", VOICES)
def test_a_voice_is_kept(rng, name):
    voice = VOICES[name]()
    assert level_db(denoised(voice + voice.std() / 30 * rng.standard_normal(len(voice)))) > level_db(voice) - 1.5


def test_it_adds_no_latency():
    assert EchoCanceller(config={"denoise_db": 20}).latency == EchoCanceller().latency
