"""Holding the microphone back for a late far end: only for an echo, and only as long as that lasts."""

import numpy as np
import pytest
from kit import RATE, SEED, Scene, level_db, switched

from rtaec import EchoCanceller, cancel_echo
from rtaec.dsp.delay import lateness
from rtaec.evaluation.scenes import echo_of, random_paths
from tools.returned_voice.changes import CHANGES
from tools.returned_voice.judging import run_call

S = Scene(seconds=24)
FAR = S.far[:, 0]
TIME = np.arange(len(FAR)) / RATE


def during(signal, start, stop):
    return signal[round(start * RATE) : round(stop * RATE)]


def gated(voice):
    return voice * (np.convolve(voice**2, np.ones(640) / 640, "same") > 3e-4)


@pytest.mark.parametrize("seed", range(SEED, SEED + 12))
def test_a_draw_of_calls_whose_far_end_holds_the_voice(seed):
    verdict = run_call(seed, seconds=24)
    assert verdict.kept, str(verdict)


@pytest.mark.parametrize("name", CHANGES)
def test_each_change_of_a_returned_voice_still_holds_that_voice(rng, name):
    changed = CHANGES[name](rng, during(S.voice, 0, 6).astype(np.float32), RATE)
    envelopes = [np.abs(x).reshape(-1, 1600).mean(1) for x in (changed, during(S.voice, 0, 6))]
    assert np.corrcoef(envelopes)[0, 1] > 0.3


def test_a_far_end_that_becomes_late_as_the_device_changes_is_followed(rng):
    mic = switched(S.echo, S.echo_at(-60, random_paths(rng, 1, RATE)), 8) + S.hiss
    assert level_db(during(cancel_echo(mic, FAR, RATE), 16, 23)) < level_db(mic) - 30


def test_a_known_path_is_followed_sooner_than_an_unknown_one_could_be_learnt():
    mic = switched(S.echo, S.echo_at(-60), 8) + S.hiss
    assert level_db(during(cancel_echo(mic, FAR, RATE, config={"linear": True}), 9, 9.5)) < level_db(mic) - 22


def test_a_hold_is_undone_when_its_echo_stops_so_that_a_voice_returned_there_is_kept():
    """The echo comes 100 ms before its far end. Then the user wears headphones, and is returned 60 ms later."""
    voice = S.voice * (TIME > 16)
    far = FAR * (TIME < 16) + 0.3 * echo_of(gated(voice), np.ones((1, 1)), 960)
    mic, canceller = S.echo_at(-100) * (TIME < 8) + voice + S.hiss, EchoCanceller()
    canceller.process(during(mic, 0, 8), during(far, 0, 8))
    latency = canceller.latency
    assert latency > 0.1 * RATE and canceller.stats.warning_codes == ()
    out = canceller.process(during(mic, 8, 24), during(far, 8, 24))
    assert canceller.latency == latency and "hold_undone" in canceller.stats.warning_codes
    assert level_db(during(out, 10, 16)) > level_db(during(voice, 18, 24)) - 2


def test_a_hold_that_the_echo_no_longer_needs_is_released():
    mic, canceller = switched(S.echo_at(-100), S.echo_at(50), 8) + S.hiss, EchoCanceller()
    out = canceller.process(mic, FAR)
    tracker = canceller._core.engine.default[0].tracker
    assert tracker.far.history.postponed == tracker.hold.added > 0
    assert canceller.stats.delay_ms == pytest.approx(54, abs=5) and level_db(during(out, 12, 24)) < level_db(mic) - 30


@pytest.mark.parametrize("lag_ms", [8, 16])
def test_the_suppressor_spares_a_voice_that_the_far_end_repeats_almost_at_once(lag_ms):
    far = 0.5 * echo_of(CHANGES["denoised"](S.rng, S.voice + S.hiss, RATE), np.ones((1, 1)), lag_ms * RATE / 1000)
    out = cancel_echo(S.voice + S.hiss, np.tanh(30 * far) / 30, RATE)
    assert level_db(during(out, 1, 24)) > level_db(S.voice) - 1


@pytest.mark.parametrize(("gain", "unheard_s", "is_spared"), [(0.3, 0, False), (4, 0, True), (0.3, 3, True)])
def test_a_sound_that_rings_a_little_is_spared_if_anything_else_speaks_for_a_return(gain, unheard_s, is_spared):
    state = lateness.Lateness()
    for _ in range(lateness.CERTAIN):
        lateness.note_late(state, 300.0, 1.3, 10.0)
        lateness.note_comparison(state, 0.4, float(gain), 0.1)
    state.unheard_s = unheard_s
    assert lateness.is_voice_returning(state, 0, RATE) == is_spared


def test_the_cross_correlation_wakes_for_a_soft_return_that_follows_a_well_cancelled_echo():
    voice = S.voice * (TIME > 8)
    far = FAR * (TIME < 8) + 0.05 * echo_of(CHANGES["denoised"](S.rng, voice + S.hiss, RATE), np.ones((1, 1)), 112)
    mic, canceller = 0.2 * echo_of(far, np.ones((1, 1)), 94) + voice + S.hiss, EchoCanceller()
    canceller.process(during(mic, 0, 9.5), during(far, 0, 9.5))
    assert canceller._core.engine.default[0].tracker.estimator.onset == pytest.approx(-112, abs=8)
