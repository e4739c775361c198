"""Streams whose far end is out of step: they adapt, or the statistics say what is wrong."""

import re

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db, run, switched

from rtaec import EchoCanceller, cancel_echo
from rtaec.evaluation.scenes import echo_of

S = Scene(seconds=24)
FAR, COUNT = S.far[:, 0], 20 * RATE


def stream(mic, far, seconds=20, **keys):
    canceller = EchoCanceller(config=keys)
    out = canceller.process(mic[: seconds * RATE], far[: seconds * RATE])
    return level_db(mic[(seconds - 3) * RATE : seconds * RATE]) - level_db(out[-3 * RATE :]), canceller


@pytest.mark.parametrize("linear", [False, True])
def test_a_far_end_that_becomes_late_is_waited_for(linear):
    mic = np.delete(S.mic + S.voice * (np.arange(len(FAR)) > 18 * RATE), slice(8 * RATE, round(8.1 * RATE)))[:COUNT]
    out = cancel_echo(mic, FAR[:COUNT], RATE, config={"linear": linear})
    assert level_db(out[11 * RATE : 17 * RATE]) < level_db(mic) - 25
    voice = S.voice[round(18.1 * RATE) :][: 2 * RATE]
    assert level_db(out[18 * RATE :] - voice) < level_db(voice) - 12  # still aligned
    _, canceller = stream(mic, FAR, linear=linear)
    assert canceller.latency - EchoCanceller(config={"linear": linear}).latency == pytest.approx(0.08 * RATE, abs=100)
    assert canceller.stats.delay_ms == pytest.approx(-66, abs=5) and canceller.stats.warnings == ()


@pytest.mark.parametrize(
    ("mic", "far"),
    [
        (S.mic, np.delete(FAR, slice(8 * RATE, 10 * RATE))),
        (np.delete(S.mic, slice(8 * RATE, 9 * RATE)), FAR),
        (S.echo_at(-40) + S.hiss, FAR),
    ],
    ids=["the far end skips", "the microphone skips", "late from the start"],
)
def test_the_statistics_show_a_failure_and_the_advice_works(mic, far):
    removed, canceller = stream(mic, far, 16)
    (warning,) = canceller.stats.warnings
    assert canceller.stats.erle_db < removed + 10
    key, value = re.search(r"set (\w+) to (\d+)", warning).groups()
    removed, canceller = stream(mic, far, linear=True, **{key: int(value)})
    assert removed > 20 and canceller.stats.warnings == ()


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ((48000, 44100), "44.1 kHz audio is labelled 48 kHz"),
        ((44100, 48000), "48 kHz audio is labelled 44.1 kHz"),
        ((24000, 16000), "16 kHz audio is labelled 24 kHz"),
        ((1.004, 1), "clocks differ"),
    ],
)
def test_a_wrong_rate_is_named(rates, words):
    (warning,) = stream(S.mic, soxr.resample(FAR, *rates), 15)[1].stats.warnings
    assert words in warning


MINE = np.arange(len(FAR)) // (4 * RATE) % 2 == 1  # the two sides take turns
VOICE = S.voice * MINE


def returned(delay_ms, gain, ringing):
    path = S.paths / 2 + np.eye(1, S.paths.shape[1]) if ringing else np.ones((1, 1))
    return FAR * ~MINE + gain * echo_of(VOICE, path, delay_ms * RATE / 1000)


@pytest.mark.parametrize("queued", [False, True])
@pytest.mark.parametrize("copy", [(20, 1, False), (180, 0.1, True), (600, 0.3, False)], ids=str)
def test_a_far_end_that_repeats_the_user_is_not_waited_for(copy, queued):
    canceller, far = EchoCanceller(config={"linear": True}), returned(*copy)
    canceller.queue_far_end(far)
    out = canceller.process(VOICE + S.hiss, None if queued else far)[canceller.latency :]
    (warning,) = canceller.stats.warnings
    assert level_db(out - VOICE[: len(out)]) < level_db(VOICE) - 25
    assert "repeats the microphone" in warning and "mic_delay_ms" not in warning


def test_a_known_path_is_not_mistaken_for_such_a_copy_once_headphones_are_plugged_in():
    far, direct = returned(150, 1, False), S.paths / 2 + np.eye(1, S.paths.shape[1])
    out, canceller = run(VOICE + S.hiss + switched(echo_of(far, direct / 2, 480), 0 * far, 11), far)
    assert canceller.latency == 511 and level_db((out - VOICE)[12 * RATE :]) < level_db(VOICE) - 20


def test_a_late_copy_that_might_be_either_gets_advice_with_its_risk():
    (warning,) = stream(FAR[RATE // 10 :] / 2 + S.hiss[RATE // 10 :], FAR, 10)[1].stats.warnings
    assert "mic_delay_ms" in warning and "remove the voice" in warning


def test_an_echo_that_gives_way_to_another_sound_is_reported():
    removed, canceller = stream(switched(S.mic, S.voice, 8), FAR, 14)
    assert "no longer found" in canceller.stats.warnings[0] and canceller.stats.erle_db < removed + 5


@pytest.mark.parametrize("delay_ms", [10.3, 50, 500])
def test_a_jump_is_followed_within_a_few_blocks(delay_ms):
    out, _ = run(switched(S.echo, S.echo_at(delay_ms), 8)[: 10 * RATE] + S.hiss[: 10 * RATE], FAR[: 10 * RATE])
    assert level_db(out[round(8.25 * RATE) : 9 * RATE]) < level_db(S.echo) - 22
