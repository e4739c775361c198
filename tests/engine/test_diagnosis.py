"""Streams whose far end is out of step: they adapt, or the statistics say what is wrong."""

import dataclasses
import re

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db, run, switched
from scipy import signal

from rtaec import EchoCanceller, cancel_echo
from rtaec.evaluation.scenes import at_level, echo_of, random_paths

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
        (S.echo_at(-400) + S.hiss, FAR),
    ],
    ids=["the far end skips", "the microphone skips", "too late from the start"],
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
@pytest.mark.parametrize("copy", [(60, 1, False), (180, 0.1, True), (600, 0.3, False)], ids=str)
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


def codes_over_time(mic, far, **keys):
    canceller, codes = EchoCanceller(config=keys), set()
    for start in range(0, len(mic), RATE):
        canceller.process(mic[start : start + RATE], far[start : start + RATE])
        codes |= set(canceller.stats.warning_codes)
    return codes, canceller.stats


def hall(rng):
    path = rng.standard_normal(2 * RATE) * 10 ** (-3 * np.arange(2 * RATE) / RATE / 2.5)
    return echo_of(FAR, np.r_[0.7, path / np.linalg.norm(path)][None], 480)


@pytest.mark.parametrize(
    "make",
    [hall, lambda rng: S.echo + 0.7 * S.echo_at(430, random_paths(rng, 1, RATE))],
    ids=["a hall", "a later loudspeaker"],
)
def test_an_echo_that_outlasts_the_filter_gets_the_tail_that_works(rng, make):
    mic = make(rng) + S.hiss
    _, stats = codes_over_time(mic, FAR)
    assert stats.warning_codes == ("tail_too_short",)
    tail_ms = int(re.search(r"set tail_ms to (\d+)", stats.warnings[0])[1])
    (before, _), (after, canceller) = (stream(mic, FAR, 24, linear=True, tail_ms=ms) for ms in (256, tail_ms))
    assert after > before + 6 and canceller.stats.warnings == ()


@pytest.mark.parametrize("trouble", ["a hall", "a wrong rate"])
def test_what_is_reported_does_not_depend_on_when_it_was_asked(rng, trouble):
    mic, far = (hall(rng) + S.hiss, FAR) if trouble == "a hall" else (S.mic, soxr.resample(FAR, 1.004, 1))
    polled, unasked = codes_over_time(mic[:COUNT], far[:COUNT])[1], stream(mic, far)[1].stats
    assert polled.warnings and dataclasses.replace(polled, real_time_factor=unasked.real_time_factor) == unasked


def test_a_queued_ring_tone_whose_echo_is_removed_gets_no_warning():
    time, canceller = np.arange(COUNT) / RATE, EchoCanceller()
    tone = 0.1 * (np.sin(2 * np.pi * 440 * time) + np.sin(2 * np.pi * 480 * time)) * (time % 6 < 2)
    canceller.queue_far_end(tone)
    for second in (echo_of(tone, S.paths, 1600) + S.hiss[:COUNT]).reshape(-1, RATE):
        canceller.process(second)
        assert canceller.stats.warnings == () and canceller.stats.erle_db > 30


def test_what_the_denoiser_removes_on_headphones_is_not_taken_for_an_echo():
    stats = stream(30 * S.hiss, FAR, 10, denoise_db=25)[1].stats
    assert stats.erle_db > 15 and stats.warning_codes == ("no_echo",)


def test_a_looping_alarm_gets_no_warning():
    time = np.arange(len(FAR)) / RATE
    alarm = 0.2 * sum(np.sin(2 * np.pi * 700 * n * time) / n for n in (1, 3, 5)) * (time % 0.4 < 0.3)
    assert codes_over_time(echo_of(np.tanh(4 * alarm) / 8, S.paths, 480) + S.hiss, alarm)[0] == set()


@pytest.mark.parametrize("seed", range(3))
def test_road_noise_is_not_taken_for_clocks_that_differ(seed):
    rumble = signal.lfilter([1], [1, -0.95], np.random.default_rng(seed).standard_normal(len(FAR)))
    assert codes_over_time(S.echo / 2 + at_level(rumble, -16), FAR)[0] <= {"no_echo"}


def test_a_queued_far_end_that_is_late_is_not_said_to_repeat_the_microphone():
    canceller, codes, late = EchoCanceller(), set(), 10 * 320
    for start in range(0, 12 * RATE, 320):
        canceller.queue_far_end(FAR[max(0, start - late - 320) : max(0, start - late)])
        canceller.process(S.mic[start : start + 320])
        codes |= set(canceller.stats.warning_codes if start % RATE == 0 else ())
    assert "far_end_late" in codes and "voice_returned" not in codes


def test_a_delay_that_cannot_shrink_further_does_not_wind_the_drift_up():
    path = np.eye(1, 40, 12) + S.paths[:, 200:240]
    echo = soxr.resample(echo_of(FAR, path), RATE, RATE * (1 - 20e-6), "VHQ")[:COUNT]
    codes, stats = codes_over_time(echo + S.hiss[:COUNT], FAR[:COUNT])
    assert abs(stats.drift_ppm) < 60 and codes == set()
