"""The residual echo suppressor, and the diagnosis."""

import numpy as np
import pytest
from kit import RATE, Scene, level_db, run

from rtaec import EchoCanceller
from rtaec.evaluation.measures import erle_db, window_powers
from rtaec.evaluation.scenes import noise

S = Scene()
TIME = np.arange(len(S.mic)) / RATE


def voice_over_damage_db(voice, out):
    return 10 * np.log10(window_powers(voice, RATE).sum() / window_powers(out - voice, RATE).sum())


def test_the_greeting_is_covered():
    assert S.erle(0, 2, linear=False) > 30 > S.erle(0, 2) + 10


def test_a_distorting_loudspeaker_is_suppressed_to_the_noise_floor_but_not_to_silence(rng):
    scene = Scene()
    clean = scene.far
    scene.far = np.tanh(8 * clean) / 8
    floor = noise(rng, len(TIME), -62)
    mic = scene.echo_at(30) + floor
    linear, out = (run(mic, clean, linear=only)[0][8 * RATE :] for only in (True, False))
    assert level_db(linear) > level_db(floor) + 10
    assert np.percentile(10 * np.log10(window_powers(out, RATE)), [5, 80]) == pytest.approx([-62, -62], abs=6)


def test_the_strength_setting_orders_the_suppression():
    mic, near = S.mic + S.voice, window_powers(S.voice, RATE).sum()
    none, weak, usual, strong = (run(mic, S.far, linear=False, suppression=each)[0] for each in (0, 0.25, 1, 4))
    assert window_powers(none - run(mic, S.far)[0], RATE).sum() < near / 1000
    assert level_db(none) > level_db(weak) > level_db(usual) > level_db(strong)


def test_the_voice_survives_double_talk():
    voice = S.voice * (TIME > 8)
    assert voice_over_damage_db(voice[8 * RATE :], run(S.mic + voice, S.far, linear=False)[0][8 * RATE :]) > 17


def test_the_voice_is_left_alone_with_headphones():
    out, _ = run(S.voice + S.hiss, S.far, linear=False)
    assert voice_over_damage_db((S.voice + S.hiss)[RATE:], out[RATE:]) > 30


@pytest.mark.parametrize("idle_db", [-400, -55])
def test_the_voice_is_left_alone_by_an_idle_far_end_once_the_stream_has_opened(rng, idle_db):
    out, _ = run(S.voice, noise(rng, len(TIME), idle_db), linear=False)
    assert voice_over_damage_db(S.voice[RATE // 5 : RATE], out[RATE // 5 : RATE]) > 30


@pytest.mark.parametrize("linear", [False, True])
def test_near_end_activity_tells_a_talker_from_the_echo(linear):
    canceller, mic = EchoCanceller(config={"linear": linear}), S.mic + S.voice * (TIME > 10)
    activity = []
    for heard, played in zip(mic.reshape(160, -1), S.far.reshape(160, -1), strict=True):
        canceller.process(heard, played)
        activity.append(canceller.stats.near_end_activity)
    assert max(activity[:100]) < 0.5 < max(activity[100:104])


def test_stats_of_a_good_run():
    out, canceller = run(S.mic, S.far)
    stats = canceller.stats
    assert stats.erle_db == pytest.approx(erle_db(S.mic, out, RATE, 10, 16), abs=5)
    assert stats.convergence > 0.95 > 0.1 > EchoCanceller().stats.convergence
    assert (stats.warnings, stats.clipped_samples, stats.bank_helping) == ((), 0, False)
    assert abs(stats.drift_ppm) < 2


@pytest.mark.parametrize(
    ("mic", "far", "words"),
    [
        (S.mic, 0 * S.far, "far end is silent"),
        (0 * S.mic, S.far, "microphone is silent"),
        (S.mic, S.voice, "unrelated"),
        (S.mic, S.mic, "identical"),
        (S.far[:, 0], S.mic, "swapped"),
    ],
)
def test_warnings(mic, far, words):
    (warning,) = run(mic, far)[1].stats.warnings
    assert words in warning


def test_delaying_the_microphone_cures_a_late_far_end():
    assert S.erle(8, 16, S.echo_at(-80), mic_delay_ms=100) > 27
    assert S.canceller.stats.warnings == ()
    assert S.canceller.stats.delay_ms == pytest.approx(-76, abs=4)
