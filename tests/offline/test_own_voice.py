"""Recordings whose far end holds a later copy of the user's own voice."""

import json
import re

import numpy as np
import pytest
import soundfile
from kit import RATE, Scene, level_db, median_and_worst, rtaec

from rtaec.evaluation.scenes import echo_of, noise, random_paths

S = Scene(seconds=24)
MINE = np.arange(24 * RATE) // (4 * RATE) % 2 == 1  # the two sides take turns
VOICE, THEIRS = S.voice * MINE, S.far[:, 0] * ~MINE
RETURNS = {
    "dry": VOICE,
    "reverberant": echo_of(VOICE, random_paths(np.random.default_rng(1), 1, RATE)),
    "chopped": VOICE * (np.arange(24 * RATE) // 5000 % 2),
}


def later(track, seconds):
    count = round(seconds * RATE)
    return np.pad(track, (count, 0))[: len(track)] if count >= 0 else np.pad(track, (0, -count))[-count:]


def far_end(kind="dry", after_s=0.3, down_db=20):
    hiss = noise(np.random.default_rng(2), len(VOICE), -80)
    return THEIRS + 10 ** (-down_db / 20) * later(RETURNS[kind], after_s) + hiss


def in_the_room(far):
    return VOICE + echo_of(far, S.paths, 0.03 * RATE) / 3 + S.hiss


@pytest.fixture
def clean(tmp_path):
    def run(mic, far, *options, voice=VOICE):
        """The dB lost of the voice and removed in the far end's last turn, and the warnings."""
        for name, track in (("mic", mic), ("far", far)):
            soundfile.write(tmp_path / f"{name}.wav", track, RATE, "FLOAT")
        files = "--mic", tmp_path / "mic.wav", "--far-end", tmp_path / "far.wav", "-o", tmp_path / "out.wav"
        assert rtaec("process", *files, "--stats", tmp_path / "stats.json", *options).status == 0
        out, alone = soundfile.read(tmp_path / "out.wav")[0], slice(17 * RATE, 19 * RATE)
        warnings = json.loads((tmp_path / "stats.json").read_text())["warnings"]
        return -20 * np.log10(abs(out @ voice) / (voice @ voice)), level_db(mic[alone]) - level_db(out[alone]), warnings

    return run


def says_it_repeats(warnings):
    assert len(warnings) == 1 and warnings[0].startswith("the far end repeats the user's own voice"), warnings
    return True


@pytest.mark.parametrize(
    ("kind", "after_s", "down_db"), [("dry", 0.05, 0), ("dry", 2, 35), ("reverberant", 0.4, 6), ("chopped", 0.2, 12)]
)
def test_on_headphones_the_voice_stays(clean, kind, after_s, down_db):
    lost, _, warnings = clean(VOICE + S.hiss, far_end(kind, after_s, down_db))
    assert lost < 0.5 and says_it_repeats(warnings) and "delay" not in warnings[0]
    assert float(re.search(r"([\d.]+) s later", warnings[0])[1]) == pytest.approx(after_s, abs=0.02)


@pytest.mark.parametrize("late_s", [0, 0.7, -0.5])
@pytest.mark.parametrize(("kind", "after_s"), [("reverberant", 0.3), ("dry", 0.04)])
def test_beside_an_echo_and_with_a_track_that_starts_late_or_early(clean, kind, after_s, late_s):
    far = far_end(kind, after_s, 15)
    lost, removed, warnings = clean(in_the_room(far), later(far, late_s))
    assert lost < 1 and removed > 25 and says_it_repeats(warnings)


def test_a_far_end_that_starts_early_does_not_make_the_return_a_source(clean):
    lost, _, warnings = clean(VOICE + S.hiss, later(far_end(), -0.6))
    assert lost < 0.5 and says_it_repeats(warnings)


@pytest.mark.parametrize("track", ["far end", "microphone"])
def test_a_gap_while_the_user_talks_is_the_only_one_reported(clean, track):
    far, gap = far_end(), slice(13 * RATE, 13 * RATE + RATE // 2)
    mic, voice = in_the_room(far), VOICE
    if track == "far end":
        far = np.delete(far, gap)
    else:
        mic, voice = np.delete(mic, gap), np.delete(voice, gap)
    lost, removed, (remark, warning) = clean(mic, far, voice=voice)
    assert lost < 1 and removed > 25 and says_it_repeats([remark])
    # The far end is silent from 12 to 16 s, and the gap may be put anywhere in that pause.
    assert re.match(rf"gap at 0:00:1[2-6].*the {track}'s track omits 0.50 s", warning)


def test_a_shift_for_a_later_echo_does_not_reach_back_over_the_voice(clean):
    """The user talks first, and the microphone's track has a gap before any echo has been heard."""
    far, kept = far_end()[4 * RATE :], np.r_[4 * RATE : 7 * RATE, 8 * RATE : 24 * RATE]
    mic = VOICE + echo_of(THEIRS, S.paths, 0.03 * RATE) / 3 + S.hiss
    assert clean(mic[kept], far, voice=VOICE[kept])[0] < 0.5


def test_a_monitor_mix_that_holds_the_echo_as_well(clean):
    heard = in_the_room(THEIRS)
    far = THEIRS + later(heard, 0.06) / 2
    lost, removed, warnings = clean(in_the_room(far), later(far, 0.5))
    assert lost < 1.5 and removed > 20 and says_it_repeats(warnings)


@pytest.mark.parametrize(("after_s", "echo_s", "played"), [(0.008, 0.025, False), (0.003, 0.008, True)])
def test_a_monitor_mix_just_before_the_echo_is_no_slip_of_it(clean, after_s, echo_s, played):
    far = far_end("dry", after_s, 0)
    removed_db = []

    def lost_db(rng):
        paths = random_paths(rng, 1, RATE)
        echo = echo_of(far if played else THEIRS, paths, echo_s * RATE)
        lost, removed, _ = clean(VOICE + echo * 0.6 * np.std(THEIRS) / np.std(echo_of(THEIRS, paths)) + S.hiss, far)
        removed_db.append(removed)
        return lost

    median, worst = median_and_worst(lost_db, 5, max)
    assert median < 3 and worst < 3 and min(removed_db) > 25


def test_in_doubt_nothing_is_shifted_and_the_flag_that_is_named_works(clean):
    """With nothing else in either track, a dry copy of the same level could be either."""
    mic, far = S.voice + S.hiss, later(S.voice, 0.4)
    lost, _, (warning,) = clean(mic, far, voice=S.voice)
    assert lost < 0.5 and warning.endswith("--delay-ms=-400")
    assert clean(mic, far, "--delay-ms=-400", voice=S.voice)[1] > 25


def test_a_dry_echo_that_is_louder_than_its_far_end_is_still_removed(clean):
    _, removed, warnings = clean(VOICE + later(THEIRS, 0.05) + S.hiss, THEIRS / 10)
    assert removed > 25 and warnings == []


def test_a_return_and_an_echo_of_the_same_gain(clean):
    far = far_end("dry", 1.5, 0)
    assert clean(VOICE + echo_of(far, S.paths, 0.03 * RATE) + S.hiss, far)[0] < 1.5


def test_a_far_end_that_holds_only_the_return_and_plays_it_into_the_room(clean):
    far = later(VOICE, 0.1) + S.hiss[::-1]
    assert clean(VOICE + echo_of(far, S.paths, 0.05 * RATE) / 2 + S.hiss, far)[0] < 3


def test_loudspeakers_that_are_turned_down_or_muted_make_no_return(clean):
    volume = np.repeat([1, 0.2, 0, 1], 6 * RATE)
    assert clean(S.echo * volume + S.hiss, later(S.far[:, 0], 0.5))[2] == []


def test_a_return_just_before_where_the_echo_was_does_not_pass_for_that_echo(clean):
    """They have one gain, and lie 35 ms apart. The user puts headphones on before they first speak."""
    late = np.arange(len(VOICE)) > 12 * RATE
    far = np.where(late, THEIRS, S.far[:, 0]) + later(VOICE * late, 0.027)
    mic = later(far, 0.008) * ~late + VOICE * late + S.hiss
    assert clean(mic, np.tanh(8 * far) / 8, voice=VOICE * late)[0] < 6
