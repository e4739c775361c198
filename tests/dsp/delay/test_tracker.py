"""The delay tracker alone, by its events. No filter runs: each test says how the filters are doing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene

from rtaec.dsp.delay import states as S
from rtaec.dsp.delay import tracker as T
from rtaec.dsp.delay.hold import held_samples
from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.delay.path_match import KnownPath
from rtaec.dsp.delay.read_position import ROOM_S, lay
from rtaec.dsp.far_end.kinds import CAPTURED, PAIRED, QUEUED
from rtaec.dsp.maths.history import History, push, total_power
from rtaec.dsp.mic_delay import MicDelay, delay_mic
from rtaec.evaluation.scenes import echo_of

BLOCK, PARTITIONS, LEAD = 512, 8, 64
SCENES = [Scene(seed, seconds=7) for seed in range(3)]
scenes = pytest.mark.parametrize("scene", SCENES, ids=["0", "1", "2"])


def first_sound(scene):
    return int(np.argmax(np.abs(scene.paths[0]) > 0.4 * np.abs(scene.paths).max()))


class Rig:
    """Delays are those of the path's first tap, in samples."""

    def __init__(self, scene, kind=PAIRED, fixed=None):
        self.scene, self.far_end, self.kind = scene, scene.far.astype(np.float32), kind
        far = DelayLine(1, BLOCK, PARTITIONS, 3 * RATE, room=round(ROOM_S * RATE))
        mics = History(1, 3 * RATE, BLOCK)
        self.tracker = S.Tracker(far, mics, MicDelay(1, BLOCK, RATE, 0, 0), RATE, RATE, fixed, False)
        self.status, self.path = S.FilterStatus(), KnownPath(far.spectra.shape, 0)
        self.status.residual, self.status.noise_floor = 1.0, scene.hiss.var()
        S.expect_kind(self.tracker, kind)
        if kind == QUEUED:
            far.history.ahead, far.history.end = self.tracker.reach, len(self.far_end)
            lay(far.history, 0, self.far_end)

    def know_path(self, delay):
        taps = self.scene.paths[0, : PARTITIONS * BLOCK].reshape(PARTITIONS, 1, BLOCK)
        spectra = np.fft.rfft(taps, 2 * BLOCK)
        self.path.weights[:] = np.stack([spectra.real, spectra.imag], 2)
        self.path.version, self.path.residual, self.path.proven = 1, 0.01, True
        self.status.fit, self.status.cancelling, self.status.residual = S.FITS, True, 0.01
        self.tracker.far.delay, self.status.proven = delay, True
        return self

    def run(self, seconds, delay, gain=1.0, until=None, mic=None):
        """The events other than NOTHING, up to the first of the kind `until`."""
        tracker, events = self.tracker, []
        mic = (gain * echo_of(self.scene.far, self.scene.paths, delay) if mic is None else mic) + self.scene.hiss
        for _ in range(round(seconds * RATE / BLOCK)):
            now, history = tracker.mics.now, tracker.far.history
            block = mic[None, now : now + BLOCK].astype(np.float32)
            delay_mic(tracker.mic_delay, block)
            played = self.far_end[now + history.shift :][:BLOCK]
            push(history, np.ascontiguousarray(played.T))
            push(tracker.mics, block)
            self.status.error_power = float(block.var())
            events += [event] if (event := T.track(tracker, self.status, self.path)) else []
            self.status.echo_missing = history.revised = False
            if event == until:
                break
        return events

    @property
    def delay(self):
        """Between the two signals as they were given."""
        return self.tracker.far.delay - self.tracker.far.history.shift - self.tracker.mic_delay.samples


@scenes
@pytest.mark.parametrize("delay", [300, 14000])
def test_an_unknown_echo_changes_the_delay_and_is_then_only_seen(scene, delay):
    rig = Rig(scene)
    assert rig.run(2.5, delay, until=S.DELAY_CHANGED) == [S.DELAY_CHANGED]
    rig.status.fit = S.FITS
    rig.run(1, delay)
    assert 0 < delay + first_sound(scene) - rig.delay < 0.02 * RATE
    rig.status.cancelling = True
    assert set(rig.run(1, delay)) == {S.ECHO_SEEN} and rig.tracker.state == S.TRACKING


@scenes
def test_an_unrelated_voice_gives_no_event(scene):
    rig = Rig(scene)
    assert rig.run(6, 0, mic=scene.voice) == [] and rig.tracker.state == S.SEARCHING


def test_an_echo_that_is_neither_cancelled_nor_seen_again_was_a_false_alarm():
    rig = Rig(SCENES[0])
    rig.run(2, 300, until=S.DELAY_CHANGED)
    rig.status.fit = S.FITS
    T.note_echo_lost(rig.tracker)
    assert rig.run(2, 0, mic=SCENES[0].voice, until=S.FALSE_ALARM) == [S.FALSE_ALARM]


@scenes
@pytest.mark.parametrize(("kind", "delay"), [(PAIRED, 320.5), (PAIRED, 9000), (QUEUED, -20000), (QUEUED, 25000)])
def test_a_missing_echo_is_matched_at_its_new_delay_and_verified(scene, kind, delay):
    rig = Rig(scene, kind).know_path(480)
    rig.run(3, 480)
    assert rig.tracker.state == S.TRACKING
    rig.status.echo_missing = True
    assert rig.run(0.26, delay, until=S.PATH_MATCHED)[-1] == S.PATH_MATCHED and rig.tracker.state == S.VERIFYING
    rig.run(0.6, delay)
    assert rig.delay == pytest.approx(delay, abs=0.3) and rig.tracker.state == S.TRACKING
    assert rig.tracker.mic_delay.samples == 0 and (rig.tracker.far.history.shift != 0) == (kind == QUEUED)


@scenes
@pytest.mark.parametrize("gain", [0.1, 3, -1])
def test_a_volume_step_is_matched_with_its_gain(scene, gain):
    rig = Rig(scene).know_path(480)
    rig.run(2, 480, gain)
    rig.status.fit = S.GAIN_OFF
    assert rig.run(1, 480, gain, until=S.PATH_MATCHED)[-1] == S.PATH_MATCHED
    assert rig.tracker.gain == pytest.approx(gain, rel=0.05) and rig.delay == pytest.approx(480, abs=0.1)


@scenes
@pytest.mark.parametrize(("kind", "known"), [(PAIRED, False), (PAIRED, True), (CAPTURED, False)])
def test_the_microphone_is_held_back_for_an_echo_whose_far_end_is_late(scene, kind, known):
    rig = Rig(scene, kind).know_path(480) if known else Rig(scene, kind)
    rig.status.fit, rig.status.cancelling = S.NO_ECHO, False
    rig.run(4, -2400)
    assert 2400 - first_sound(scene) < held_samples(rig.tracker.hold) < 3000


@scenes
@pytest.mark.parametrize("kind", [PAIRED, QUEUED, CAPTURED], ids=["paired", "queued", "captured"])
def test_no_kind_follows_a_voice_that_the_other_side_returns(scene, kind):
    """There the far end's version comes later, and is the one that rings."""
    rig = Rig(scene, kind)
    rig.far_end = echo_of(scene.voice, scene.paths, 2400)[:, None].astype(np.float32)
    if kind == QUEUED:
        lay(rig.tracker.far.history, 0, rig.far_end)
    assert rig.run(6, 0, mic=scene.voice) == [] and rig.delay == 0


@scenes
def test_a_reply_is_awaited_without_learning_and_gets_a_delay_of_its_own(scene):
    rig = Rig(scene, QUEUED).know_path(480)
    T.expect_reply(rig.tracker, 0)
    assert T.is_in_doubt(rig.tracker) and not T.is_aligned(rig.tracker, rig.path)
    assert S.PATH_MATCHED in rig.run(1.2, 5000.25)
    assert rig.tracker.far.delay == pytest.approx(5000.25, abs=0.2) and rig.tracker.state == S.TRACKING


def test_one_match_does_not_end_the_wait_for_a_reply_since_it_may_be_a_pitch_period_off():
    rig = Rig(SCENES[0], QUEUED).know_path(480)
    T.expect_reply(rig.tracker, 0)
    rig.run(1.2, 5000, until=S.PATH_MATCHED)
    rig.run(BLOCK / RATE, 5000)
    assert rig.tracker.state == S.AWAITING


def test_a_reply_that_never_sounds_is_then_no_longer_in_doubt():
    rig, states = Rig(SCENES[0], QUEUED).know_path(480), []
    rig.status.cancelling = False
    T.expect_reply(rig.tracker, 0)
    for seconds in (1.5, 0.3):
        assert rig.run(seconds, 0, 0.0) == []
        states.append(rig.tracker.state)
    assert states == [S.AWAITING, S.SEARCHING] and not T.is_in_doubt(rig.tracker)


def test_a_cut_silences_the_far_end_once_its_echo_is_missing():
    rig = Rig(SCENES[0], QUEUED).know_path(4000)
    rig.run(2, 4000)
    T.expect_cut(rig.tracker, rig.tracker.mics.now)
    assert rig.tracker.state == S.CUT and not T.is_aligned(rig.tracker, rig.path)
    rig.status.echo_missing = True
    rig.run(BLOCK / RATE, 4000, 0.0)
    assert total_power(rig.tracker.far.history, rig.tracker.mics.now, 4000) == 0
    rig.run(0.6, 4000, 0.0)
    assert rig.tracker.state == S.TRACKING


@scenes
def test_a_fixed_delay_never_moves(scene):
    rig = Rig(scene, fixed=480 + LEAD).know_path(480)
    rig.status.fit, rig.status.echo_missing = S.ECHO_GONE, True
    assert rig.run(4, 9000) == [] and rig.delay == 480


steps = st.tuples(st.sampled_from(["reply", "cut", "slip", "missing", "sound"]), st.integers(S.NO_ECHO, S.FITS))


@settings(max_examples=25)
@given(st.lists(steps, max_size=5))
def test_after_any_hints_and_reports_a_filter_that_fits_is_tracked(steps):
    rig = Rig(SCENES[1], QUEUED).know_path(480)
    tracker, hints = rig.tracker, {"reply": T.expect_reply, "cut": T.expect_cut}
    for step, rig.status.fit in steps:
        if step in hints:
            hints[step](tracker, tracker.mics.now)
        elif step == "slip":
            T.expect_slip(tracker, 700)
        rig.status.echo_missing, rig.status.new_sound = step == "missing", step == "sound"
        rig.run(0.2, 480)
        assert 0 <= tracker.far.delay <= tracker.longest
    rig.status.fit, rig.status.new_sound = S.FITS, False
    rig.run(2.5, 480)
    assert tracker.state == S.TRACKING


@scenes
def test_under_a_near_end_that_no_single_match_could_rule_out_two_that_agree_are_believed(scene):
    rig, echo = Rig(scene).know_path(480), echo_of(scene.far, scene.paths, 800)
    rig.run(3, 480)
    rig.status.echo_missing, rig.status.fit, rig.status.cancelling = True, S.ECHO_GONE, False
    near = np.abs(echo) * scene.rng.choice([-0.4, 0.4], len(echo))  # follows the echo's level, and leaves most of it
    assert rig.run(1, 800, until=S.PATH_MATCHED, mic=echo + near)[-1:] == [S.PATH_MATCHED]
    assert rig.delay == pytest.approx(800, abs=1) and not rig.tracker.sure


@pytest.mark.parametrize("stands_out", [True, False])
def test_a_late_sound_is_worth_a_hold_only_if_it_stands_out_of_the_microphones_noise(stands_out):
    rig = Rig(SCENES[0], CAPTURED)
    if not stands_out:
        rig.status.noise_floor = 1.0
    rig.run(6, -1600)
    assert (held_samples(rig.tracker.hold) > 0) == stands_out
