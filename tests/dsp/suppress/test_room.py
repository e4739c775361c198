"""Whatever happens in the room comes through, and only words count as talk."""

import numpy as np
import pytest
from kit import RATE, Scene, level_db
from scipy import signal

from rtaec import EchoCanceller, cancel_echo
from rtaec.dsp.talking import ENOUGH_S, Talking, decide_talking
from rtaec.evaluation.measures import window_powers
from rtaec.evaluation.scenes import at_level, noise

S = Scene(seconds=12)
FAR, TIME = S.far[:, 0], np.arange(12 * RATE) / RATE


def harmonics(hz, count):
    return sum(np.sin(2 * np.pi * number * np.cumsum(hz + 0 * TIME) / RATE) / number for number in range(1, count + 1))


SOUNDS = {
    "a song": harmonics(350 * 2 ** ((TIME // 1 % 3 * 2 + 0.4 * np.sin(2 * np.pi * 6 * TIME)) / 12), 12),
    "chords": sum(harmonics(hz * 1.12 ** (TIME // 1.5 % 2), 8) for hz in (196, 247, 294)) * np.exp(-2 * (TIME % 1.5)),
    "key tones": (harmonics(770, 1) + harmonics(1336, 1)) * (TIME % 0.5 < 0.1),
    "a wail": harmonics(650 + 250 * np.sin(np.pi * (TIME % 2)), 6) * np.sin(np.pi * (TIME % 2)).clip(0),
}


def holes(near, out):
    wanted, got = (window_powers(x, RATE, 0.1) for x in (near, out))
    return np.mean((got < wanted / 4)[wanted > wanted.mean() / 10])


def talking(mic, config=None):
    """The flag after each 20 ms."""
    canceller, flags = EchoCanceller(config=config), []
    for piece in zip(mic.reshape(-1, 320), FAR.reshape(-1, 320), strict=True):
        canceller.process(*piece)
        flags.append(canceller.talking)
        assert canceller.stats.talking is flags[-1]
    return np.array(flags)


@pytest.mark.parametrize("keys", [{}, {"block": None}, {"denoise_db": 20}], ids=["default", "low-latency", "denoised"])
@pytest.mark.parametrize("sound", SOUNDS)
def test_sounds_that_are_no_speech_are_kept(sound, keys):
    near = at_level(SOUNDS[sound], -28) * (TIME > 6)
    assert holes(near, cancel_echo(S.mic + near, FAR, RATE, config=keys)) < 0.08


@pytest.mark.parametrize("sound", ["chords", "key tones", "a wail"])
def test_and_are_no_talk(sound):
    assert not talking(S.mic + at_level(SOUNDS[sound], -28) * (TIME > 6)).any()


@pytest.mark.parametrize("config", [None, "low-latency", {"linear": True}])
def test_talking_turns_true_once_for_an_utterance(config):
    flags = talking(S.mic + np.roll(S.voice, 6 * RATE) * (TIME > 6) * (TIME < 9) / 3, config)
    start, stop = np.flatnonzero(np.diff(flags)) * 320 / RATE
    assert 6 < start < 6.8 and 9 < stop < 10.2


def test_the_rule_waits_out_a_blip_and_bridges_a_pause():
    state, flags = Talking(ENOUGH_S / 2), []
    for words in (0.1, 1, 0.5, 0.9, 0.9, 0.4, 0.9, 0.1, 0.5):
        decide_talking(state, words)
        flags.append(int(state.on))
    assert flags == [0, 0, 0, 0, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(("denoise_db", "least"), [(0, 0.85), (20, 0.4)])
def test_a_voice_under_a_fan_is_kept(rng, denoise_db, least):
    fan, voice = at_level(signal.lfilter([1], [1, -0.9], noise(rng, len(TIME), 0)), -28), S.voice * (TIME > 4) / 3
    out = cancel_echo(S.mic + fan + voice, FAR, RATE, config={"denoise_db": denoise_db})
    assert out @ voice / (voice @ voice) > least


def test_an_output_that_moves_from_headphones_to_the_loudspeaker():
    mic = S.echo * (TIME > 8) + S.hiss
    assert level_db(cancel_echo(mic, FAR, RATE)[8 * RATE : 10 * RATE]) < level_db(mic[8 * RATE : 10 * RATE]) - 20


def test_each_microphone_has_its_own_comfort_noise(rng):
    mics = np.stack([S.echo + noise(rng, len(TIME), -55) for _ in range(2)], 1)
    assert abs(np.corrcoef(cancel_echo(mics, FAR, RATE)[2 * RATE :].T)[0, 1]) < 0.15
