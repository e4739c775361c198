"""One scene for each mechanism of the delay tracker, in the whole canceller. Each fails if that is switched off."""

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db, median_and_worst, run, switched

from rtaec import EchoCanceller
from rtaec.evaluation.measures import erle_db
from rtaec.evaluation.scenes import echo_of, noise, random_paths, speech

S = Scene(seconds=20)
FAR = S.far[:, 0]
TIME = np.arange(len(FAR)) / RATE


def at(seconds):
    return round(seconds * RATE)


def queued(mic, far=FAR, **keys):
    """The linear output, with all of the far end queued at the start."""
    canceller = EchoCanceller(config={"linear": True} | keys)
    canceller.queue_far_end(far)
    return np.concatenate([canceller.process(mic), canceller.flush()])[canceller.latency :]


def loud_moment(rng, after_s):
    """A time within 3 s at which the next 0.3 s of echo are loud."""
    times = after_s + rng.uniform(0, 3, 8)
    return max(times, key=lambda time: level_db(S.echo[at(time) : at(time + 0.3)]))


def after_a_jump(rng, delay_ms, seconds, near=0.0, cancel=lambda mic: run(mic, FAR)[0]):
    time = loud_moment(rng, 6)
    echo, near = switched(S.echo, S.echo_at(delay_ms), time), near * (TIME > 5)
    return erle_db(echo, cancel(echo + near + S.hiss) - near, RATE, time + seconds[0], time + seconds[1])


def test_a_missing_echo_starts_quick_matches():
    assert median_and_worst(lambda rng: after_a_jump(rng, 50, (0.15, 0.4)))[0] > 20


def test_the_first_of_those_cover_all_delays():
    assert median_and_worst(lambda rng: after_a_jump(rng, 500, (0.15, 0.4)))[0] > 20


def test_a_slow_match_finds_the_gain_of_a_volume_step():
    assert S.erle(8.5, 9.5, switched(S.echo, 0.1 * S.echo, 8)) > 22


def test_a_wide_slow_match_finds_the_path_at_another_delay_and_gain():
    assert S.erle(8.5, 9, switched(S.echo, 0.3 * S.echo_at(600), 8)) > 27


def test_a_wide_estimate_finds_a_first_reply_that_sounds_seconds_late():
    echo = S.echo_at(2200)
    assert erle_db(echo, queued(echo + S.hiss), RATE, 8, 12) > 20


def test_an_echo_that_appears_after_a_long_search_is_not_learnt_from_the_silence_before():
    def erle(rng):
        time = loud_moment(rng, 8)
        return S.erle(time + 0.5, time + 1.5, S.echo * (time < TIME))

    assert median_and_worst(erle)[0] > 5


def test_a_new_sound_is_tried_as_queued_audio_that_plays_before_its_time():
    far = FAR * ((TIME < 6) | (TIME > 9))
    echo = echo_of(np.pad(np.delete(far, slice(at(7), at(8.5))), (0, at(1.5))), S.paths, 480)
    assert erle_db(echo, queued(echo + S.hiss, far), RATE, 7.75, 8.5) > 20


def test_a_second_loudspeaker_that_is_heard_before_the_first_tap_moves_the_filter():
    def erle(rng):
        return S.erle(17, 20, S.echo_at(100) + 0.5 * S.echo_at(30, random_paths(rng, 1, RATE)) * (TIME > 6))

    median, worst = median_and_worst(erle, 3)
    assert median > 18 and worst > 15


def test_a_fresh_filter_replaces_one_whose_path_is_partly_the_same():
    def erle(rng):
        dry, time = 0.02 * rng.standard_normal((1, 800)) * np.exp(-np.arange(800) / 100), loud_moment(rng, 6)
        dry[0, np.argmax(np.abs(S.paths[0]))] = np.abs(S.paths).max()
        new = S.echo_at(30, dry)
        return S.erle(time + 2, time + 5, switched(S.echo / 2 + new, new, time))

    assert median_and_worst(erle, 5)[0] > 20


@pytest.mark.parametrize("samples", [384, -160], ids=["silence is put in", "audio is left out"])
def test_a_player_that_has_slipped_is_searched_for_splices(samples):
    played = FAR
    for time in np.arange(5.0, 19, 0.7):
        parts = played[: at(time)], np.zeros(max(0, samples)), played[at(time) - min(0, samples) :], np.zeros(999)
        played = np.concatenate(parts)[: len(FAR)]
    echo, near = echo_of(played, S.paths, 2400), S.voice * (TIME > 10)
    assert erle_db(echo, queued(echo + near + S.hiss) - near, RATE, 10, 19) > 22


def test_replies_that_are_played_too_fast_keep_the_voice_and_name_their_speed(rng):
    canceller = EchoCanceller()
    for number in range(6):
        reply, voice = speech(rng, 3, RATE), S.voice[: at(4)] * (number == 5)
        echo = echo_of(np.pad(soxr.resample(reply, 1.1 * RATE, RATE), (0, at(2)))[: at(4)], S.paths, 2400)
        canceller.queue_far_end(reply)
        out = canceller.process(echo + voice + noise(rng, at(4), -75))[canceller.latency :]
    assert out @ voice[: len(out)] > 0.75 * voice @ voice
    assert canceller.stats.warning_codes == ("wrong_rate",)
    assert any(f"about {percent}% faster" in canceller.stats.warnings[0] for percent in (9, 10, 11))
