"""The shifts and warnings of the alignment alone, each on several rooms and voices."""

import numpy as np
import pytest
import soundfile
import soxr
from kit import Scene

from rtaec.evaluation.scenes import echo_of
from rtaec.notices import Code
from rtaec.offline.alignment import align
from rtaec.offline.pair import Inputs
from rtaec.offline.peaks import Peak
from rtaec.offline.shifts import follow_echo
from rtaec.offline.tracks import SEGMENT

RATE, SECONDS, ECHO_S, FOLLOWED_S = 8000, 32, 0.03, 1.0
TIME = np.arange(SECONDS * RATE) / RATE


@pytest.fixture(params=range(3), scope="module")
def scene(request):
    return Scene(request.param, SECONDS, RATE)


@pytest.fixture
def aligned(tmp_path):
    def run(mic, far):
        for name, track in (("mic", mic), ("far", far)):
            soundfile.write(tmp_path / f"{name}.wav", track, RATE, "FLOAT")
        return align(Inputs(tmp_path / "mic.wav", (tmp_path / "far.wav",)), FOLLOWED_S, lambda _: None)

    return run


def codes(alignment):
    return [warning.code for warning in alignment.warnings]


def heard(scene, far):
    return echo_of(far, scene.paths, ECHO_S * RATE) + scene.hiss


def later(track, seconds):
    return np.pad(track, (round(seconds * RATE), 0))[: len(track)]


def test_a_loopback_that_omits_every_pause(scene, aligned):
    edges = np.cumsum(np.random.default_rng(scene.far.argmax()).uniform(1.5, 4, 24))
    theirs = np.searchsorted(edges, TIME) % 2 == 0
    far = scene.far[:, 0] * theirs
    alignment = aligned(heard(scene, far) + scene.voice * ~theirs, far[theirs])
    played = np.flatnonzero(theirs[: round(edges[edges < SECONDS][-1] * RATE)])  # without a last turn that is cut short
    omitted_s = (played - np.arange(len(played))) / RATE
    right = np.abs([alignment.shift_s(second) for second in played[::80] / RATE] - omitted_s[::80]) < 0.01
    assert right.mean() > 0.95 and set(codes(alignment)) == {Code.TRACK_GAP}


def test_many_gaps_share_one_warning(scene, aligned):
    (warning,) = aligned(scene.mic, scene.far[TIME % 4.5 < 4.3]).warnings
    assert warning.text.startswith("6 gaps from 0:00:04.") and "the far end's track omits 1.20 s" in warning.text


@pytest.mark.parametrize(("ratio", "since_s"), [(1 / 2, 0), (1 / 2, 11), (1 / 3, 16), (48 / 44.1, 0), (2, 16)])
def test_a_wrong_rate_is_named_and_is_no_gap(scene, aligned, ratio, since_s):
    far = np.concatenate([scene.far[: since_s * RATE], soxr.resample(scene.far[since_s * RATE :], 1, ratio)])
    alignment = aligned(scene.mic, far)
    assert codes(alignment) == [Code.WRONG_RATE] and not alignment.shifts
    assert f"{ratio:.3g} times its stated sample rate" in alignment.warnings[0].text


def test_a_late_reflection_is_neither_a_return_nor_a_gap(scene, aligned):
    """The user talks in every second half second, which makes each peak's gain unsteady."""
    mic = scene.mic + later(scene.echo, 0.07) / 2 + scene.voice * (TIME % 1 < 0.5)
    assert aligned(mic, scene.far)[:2] == ([], [])


def test_headphones_get_no_shift_and_no_warning(scene, aligned):
    assert aligned(scene.voice + scene.hiss, scene.far) == ([], [], [])


def test_a_return_under_constant_double_talk_is_kept_out_of_reach(scene, aligned):
    """The far end starts early by more than the return's delay, which puts the return where an echo would be."""
    far = scene.far[:, 0] + later(scene.voice, 0.2) / 3
    alignment = aligned(2 * heard(scene, far) + scene.voice, far[RATE // 2 :])
    assert codes(alignment) == [Code.VOICE_RETURNED]
    assert all(0.35 < alignment.shift_s(second) <= 0.5 + ECHO_S for second in range(SECONDS))


def test_a_gap_that_puts_the_return_where_the_echo_was(scene, aligned):
    mine = TIME // 4 % 2 == 1
    far = scene.far[:, 0] * ~mine + later(scene.voice * mine, 0.3) / 10
    alignment = aligned(heard(scene, far) + scene.voice * mine, far[(TIME < 13) | (TIME >= 13.32)])
    assert codes(alignment) == [Code.VOICE_RETURNED, Code.TRACK_GAP]
    assert alignment.shift_s(13.5) - alignment.shift_s(10) == pytest.approx(0.32, abs=0.01)


@pytest.mark.parametrize(
    ("delays", "followed"),
    [
        ([0, 0, 900, 0, 0], [0, 0, 0, 0]),  # no detour for one peak
        ([0, 900, 1800], [0, 900, 1800]),  # but a step
        ([0, 0, 0, 0, 3 * SEGMENT], [0, 0, 0, 0]),  # and never back to what has been played
    ],
)
def test_which_peaks_are_followed(delays, followed):
    peaks = [Peak(n * SEGMENT, delay, 40.0, None, None) for n, delay in enumerate(delays)]
    assert [peak.delay for peak in follow_echo(peaks)] == followed
