"""Whatever happens in the room comes through, and only words count as talk."""

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db
from scipy import signal

from rtaec import EchoCanceller, cancel_echo
from rtaec.dsp.talking import ENOUGH_S, Talking, decide_talking
from rtaec.evaluation.measures import window_powers
from rtaec.evaluation.scenes import at_level, echo_of, noise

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
STRINGS_HZ = (131, 196, 330)


def holes(near, out):
    wanted, got = (window_powers(x, RATE, 0.1) for x in (near, out))
    return np.mean((got < wanted / 4)[wanted > wanted.mean() / 10])


def talking(mic, config=None, far=FAR):
    """The flag after each 20 ms."""
    canceller, flags = EchoCanceller(config=config), []
    for piece in zip(mic.reshape(-1, 320), far.reshape(-1, 320), strict=True):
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


@pytest.mark.parametrize("far_level", [1, 0], ids=["during a reply", "with a silent far end"])
def test_words_over_music_in_the_room_are_talk(far_level):
    notes = [
        hz * 2 ** ((TIME // 0.8 % 4 * 2 + 0.15 * np.sin(2 * np.pi * (5 + hz / 300) * TIME)) / 12) for hz in STRINGS_HZ
    ]
    music = at_level(echo_of(sum(harmonics(hz, 20) for hz in notes), S.paths), level_db(S.voice) - 6)
    voice = np.roll(S.voice, 8 * RATE) * (TIME > 8) * (TIME < 9)
    flags = talking(far_level * S.echo + S.hiss + music + voice, far=far_level * FAR)
    assert not flags[: 8 * 50].any() and flags[8 * 50 : 10 * 50].any()


def test_a_motor_is_no_talk(rng):
    speed = np.sin(2 * np.pi * 0.6 * TIME) ** 2 * (TIME % 4 > 1)
    assert not talking(
        S.mic + at_level(speed * (harmonics(110 + 200 * speed, 14) + noise(rng, len(TIME), -10)), -32)
    ).any()


def test_the_first_echo_after_the_user_has_spoken_is_no_talk():
    far = S.far * (TIME > 7)[:, None]
    flags = talking(S.voice * (TIME < 5) + echo_of(far, S.paths, 0.1 * RATE) + S.hiss, far=far[:, 0])
    assert flags[: 5 * 50].any() and not flags[7 * 50 :].any()


def test_music_whose_bass_a_loudspeaker_turns_into_overtones_is_echo_and_a_voice_over_it_is_kept(rng):
    bass = harmonics(55 * 2 ** (rng.integers(12, size=40)[(TIME // 0.4).astype(int)] / 12), 2) * np.exp(
        -5 * (TIME % 0.4)
    )
    far = at_level(bass, -26) + at_level(SOUNDS["chords"], -30) + noise(rng, len(TIME), -50)
    played = signal.sosfilt(signal.butter(4, 200, "high", fs=RATE, output="sos"), far + at_level(abs(bass), -20))
    mic, voice, later = echo_of(played[:, None], S.paths, 0.03 * RATE) + S.hiss, S.voice * (TIME > 6), TIME > 4
    assert level_db(cancel_echo(mic, far, RATE)[later]) < level_db(mic[later]) - 20
    assert cancel_echo(mic + voice, far, RATE) @ voice > 0.8 * voice @ voice


def test_the_rule_waits_out_a_blip_and_a_doubt_and_bridges_a_pause():
    state, flags = Talking(ENOUGH_S / 2), []
    for words in (0.1, 1, 0.9, 0.9, 0.98, 0.98, 0.4, 0.9, 0.1, 0.5):
        decide_talking(state, words)
        flags.append(int(state.on))
    assert flags == [0, 0, 0, 0, 0, 1, 1, 1, 0, 0]


def test_the_preset_for_recognisers_keeps_more_of_a_quiet_voice_and_no_more_echo_before_it():
    voice, before = S.voice * (TIME > 6) / 10, slice(3 * RATE, 6 * RATE)
    usual, softer = (cancel_echo(np.tanh(8 * S.mic) / 8 + voice, FAR, RATE, config=c) for c in (None, "recognition"))
    assert np.dot(softer, voice) > 1.02 * np.dot(usual, voice)
    assert level_db(softer[before]) < level_db(usual[before]) + 3


def test_denoising_takes_the_hiss_above_8_khz_from_under_a_voice_and_keeps_its_treble(rng):
    rate, treble = 48000, signal.butter(8, 9000, "high", fs=48000, output="sos")
    voice = np.pad(soxr.resample(S.voice[: 4 * RATE], RATE, rate), (rate, 0))
    hiss, consonant = rng.standard_normal(len(voice)) * 1e-3, slice(4 * rate, 4 * rate + rate // 8)
    mic = voice + hiss
    sibilant = signal.sosfilt(signal.butter(3, 4500, "high", fs=rate, output="sos"), rng.standard_normal(rate // 8))
    mic[consonant] += 0.03 * sibilant * np.hanning(rate // 8)
    out = cancel_echo(mic, np.zeros(len(mic)), rate, config={"denoise_db": 20})
    before, after = (signal.sosfilt(treble, each) for each in (mic, out))
    assert level_db(after[rate : 3 * rate]) < level_db(before[rate : 3 * rate]) - 7
    assert level_db(after[consonant]) > level_db(before[consonant]) - 3


@pytest.mark.parametrize("lag_ms", [3, 8])
def test_a_voice_that_the_far_end_monitors_is_kept(lag_ms):
    turns = np.arange(len(S.mic)) // (4 * RATE) % 2
    voice, theirs = S.voice * turns, S.far * (1 - turns)[:, None]
    mic = echo_of(theirs, S.paths, 0.04 * RATE) + voice + S.hiss
    out = cancel_echo(mic, theirs[:, 0] + np.roll(voice, lag_ms * RATE // 1000), RATE)
    assert np.dot(out, voice) > 0.6 * np.dot(voice, voice)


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


@pytest.mark.parametrize("click", [np.full(1, 32767), np.full(300, 900)], ids=["one sample", "20 ms"])
def test_a_click_far_beyond_full_scale_does_not_deafen_talking(click):
    scene, canceller, flags = Scene(seconds=8), EchoCanceller(), []
    mic = scene.voice + scene.hiss
    mic[3 * RATE :][: len(click)] = click
    for piece in mic.reshape(-1, 320):
        canceller.process(piece, 0 * piece)
        flags.append(canceller.talking)
    assert np.mean(flags[200:]) > 0.9
