"""One scene for each trouble of real devices."""

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, median_and_worst, run, switched

from rtaec import Config
from rtaec.dsp.path_change.replay import aligned_ratio, mark_change
from rtaec.engine.running import Core
from rtaec.evaluation.measures import erle_db, window_powers
from rtaec.evaluation.scenes import echo_of, noise, random_paths
from rtaec.jit.state import State

S = Scene()
TIME = np.arange(len(S.mic)) / RATE


def worst_excess_db(mic, out):
    return 10 * np.log10((window_powers(out, RATE, 0.1) / window_powers(mic, RATE, 0.1)).max())


@pytest.mark.parametrize("delay_ms", [0, 330.4, 960])
@pytest.mark.parametrize("loudspeakers", [1, 2])
def test_the_delay_is_found_and_reported(delay_ms, loudspeakers):
    scene = Scene(loudspeakers=loudspeakers)
    assert scene.erle(8, 16, scene.echo_at(delay_ms)) > 27
    assert delay_ms <= scene.canceller.stats.delay_ms < delay_ms + 10


def test_the_search_range_is_a_setting():
    assert S.erle(8, 16, S.echo_at(1800)) < 3
    assert S.erle(8, 16, S.echo_at(1800), max_delay_ms=2000) > 27


def test_a_fixed_delay_is_kept():
    assert S.erle(8, 16, S.echo_at(1500), delay_ms=1500) > 27
    assert S.erle(8, 16, S.echo_at(30), delay_ms=500) < 3


@pytest.mark.parametrize("delay_ms", [10, 31.3, 80, 400])
def test_a_jump_keeps_the_filter(delay_ms):
    assert S.erle(10.5, 12.5, switched(S.echo, S.echo_at(delay_ms), 8)) > S.erle(10.5, 12.5) - 5


def test_a_dropout_of_the_microphone_keeps_the_filter():
    out, _ = run(S.mic * ((TIME < 8) | (TIME > 9)), S.far)
    assert level_db(out[8 * RATE : 9 * RATE]) < -80
    assert erle_db(S.echo, out, RATE, 9.25, 11) > S.erle(9.25, 11) - 3


@pytest.mark.parametrize("ppm", [300, -300, 40])
def test_drift_is_corrected_and_reported(ppm):
    echo = np.pad(soxr.resample(S.echo, RATE, RATE * (1 + ppm / 1e6), "VHQ"), (0, 99))[: len(S.echo)]
    assert S.erle(10, 16, echo) > 27
    assert S.canceller.stats.drift_ppm == pytest.approx(ppm, abs=5)
    assert S.erle(10, 16, echo, correct_drift=False) < 25


def test_drift_at_48_khz_with_nothing_above_8_khz():
    """The frames' edges once drowned the timing error in the empty bands."""
    echo, far = soxr.resample(S.mic, RATE, 48000 * (1 + 150e-6)), soxr.resample(S.far, RATE, 48000)
    out, canceller = run(echo[: len(far)], far, 48000)
    assert erle_db(echo, out, 48000, 10, 16) > 27
    assert canceller.stats.drift_ppm == pytest.approx(150, abs=5)


@pytest.mark.parametrize("gain", [3.2, 0.32, -1])
def test_a_volume_step(gain):
    assert S.erle(9, 11, switched(S.echo, gain * S.echo, 8)) > 27


def test_a_muted_loudspeaker_leaves_no_phantom_and_comes_back():
    mic = S.echo * ((TIME < 7) | (TIME > 12)) + S.hiss
    out, _ = run(mic, S.far)
    assert level_db(out[8 * RATE : 12 * RATE]) < level_db(S.hiss) + 1
    assert erle_db(S.echo, out, RATE, 12.5, 14) > 25


def test_a_moved_microphone():
    def erle(rng):
        return S.erle(10, 13, switched(S.echo, S.echo_at(30, random_paths(rng, 1, RATE)), 8))

    median, worst = median_and_worst(erle)
    assert median > 18 and worst > 18


def test_loudspeakers_plugged_in_after_headphones():
    assert S.erle(11, 14, S.echo * (TIME > 8)) > 18


def test_double_talk():
    assert S.erle(8, 16, near=S.voice * (TIME > 8)) > 25


def test_double_talk_from_the_first_sample():
    assert S.erle(10, 16, near=S.voice) > 12
    assert worst_excess_db(S.mic + S.voice, run(S.mic + S.voice, S.far, linear=False)[0]) < 3


def test_a_device_that_plays_no_bass_and_has_a_short_echo():
    """A prior of the same size in every band and partition fitted noise here."""
    path = np.diff(np.exp(-np.arange(60) / 6) * np.cos(np.arange(60) * 1.2), 2)[None]
    echo = S.echo_at(30, path / np.linalg.norm(path))
    assert S.erle(1, 3, echo) > 22


def test_an_echo_found_at_its_first_onset_converges_as_fast():
    """The power ratio is far too small before the reverberation has built up."""
    scene = Scene(3)
    scene.far[: RATE // 2] *= 1e-3
    scene.paths[:, 400:] *= 3
    assert scene.erle(2, 4, scene.echo_at(30)) > 12


def test_two_signals_that_start_together_do_not_lock():
    _, canceller = run(S.voice[: 2 * RATE] + 0.01, S.far[: 2 * RATE] + 0.01)
    assert canceller.stats.delay_ms is None


def test_a_talker_after_the_far_end_has_stopped_does_not_move_the_delay():
    """The remembered filter was once judged on a span that left out the talker's onset."""
    far = S.far * (TIME < 8)[:, None]
    mic = echo_of(far, S.paths, 1600) * (TIME < 8.05) + S.voice * (TIME > 9.5) + S.hiss
    assert run(mic, far)[1].stats.delay_ms == pytest.approx(104, abs=5)


def arrays(state):
    for value, *_ in state._owned.values():
        for item in value if isinstance(value, list) else [value]:
            yield from arrays(item) if isinstance(item, State) else [item]


@pytest.mark.parametrize("hiss_db", [-400, -85], ids=["digital silence", "near silence"])
def test_minutes_of_silence_cost_nothing_and_leave_no_denormals(rng, hiss_db):
    far = np.concatenate([S.far[: 8 * RATE, 0], noise(rng, 180 * RATE, hiss_db), S.far[8 * RATE :, 0]])
    echo = echo_of(far, S.paths, 480)
    mic = echo + noise(rng, len(echo), min(hiss_db, -75))
    assert erle_db(echo, run(mic, far)[0], RATE, 188, 191) > S.erle(8, 11) - 3
    core = Core(RATE, 1, 1, None, None, None)
    core.process(*(x[: 180 * RATE, None].astype(np.float32) for x in (mic, far)))
    floats = np.concatenate([np.abs(a).ravel() for a in arrays(core.engine) if a.dtype == np.float32])
    assert not np.any((floats > 0) & (floats < np.finfo(np.float32).tiny))


def test_nor_in_a_beamformer_with_a_dead_microphone():
    core = Core(RATE, 1, 3, None, {"beamform": True}, None)
    mic, far = (np.pad(x[: 4 * RATE], (0, 300 * RATE))[:, None].astype(np.float32) for x in (S.mic, S.far[:, 0]))
    core.process(mic * np.float32([1, 0, 1]), far)
    (beam,) = core.engine.default[0].beamformer
    parts = [beam.spectra, beam.voice, beam.rest, beam.shares, *arrays(beam.weights), *arrays(beam.reference)]
    floats = np.concatenate([np.abs(part).ravel() for part in parts if part.dtype == np.float32])
    assert not np.any((floats > 0) & (floats < np.finfo(np.float32).tiny))


@pytest.mark.parametrize(
    "sound",
    [
        0.3 * np.sin(2 * np.pi * 1000 * TIME),
        0.3 * np.sin(2 * np.pi * np.where(TIME % 1 < 0.5, 660, 880) * TIME) * np.exp(-6 * (TIME % 0.5)),
        0.9 * np.sign(np.sin(2 * np.pi * 100 * TIME)),
        np.full(len(TIME), 0.4),
    ],
    ids=["tone", "chime", "square", "DC"],
)
def test_odd_far_ends_do_no_harm_and_speech_is_cancelled_afterwards(sound):
    far = switched(sound, S.far[:, 0], 6)
    echo = echo_of(far, S.paths, 2400)
    out, _ = run(echo + S.hiss, far)
    assert worst_excess_db(echo + S.hiss, out) < 3
    assert erle_db(echo, out, RATE, 12, 16) > 20


def test_dc_in_both_signals():
    out, _ = run(S.mic + 0.2, S.far + 0.1)
    assert erle_db(S.echo, out - 0.2, RATE, 8, 15) > S.erle(8, 15) - 3
    assert abs(run(S.mic + 0.2, S.far, linear=False)[0][RATE:].mean()) < 1e-3


def test_clipping_is_reported_and_recovered_from():
    loud = switched(40 * S.echo, S.echo, 7).clip(-1, 1)
    out, canceller = run(loud + S.hiss, S.far)
    assert worst_excess_db(loud + S.hiss, out) < 3
    assert erle_db(S.echo, out, RATE, 12, 16) > 20
    assert canceller.stats.clipped_samples > 1000 and "clips" in canceller.stats.warnings[0]


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_invalid_samples(value):
    mic, far = S.mic.copy(), S.far.copy()
    mic[6 * RATE :][:100] = far[7 * RATE :][:100] = value
    out, canceller = run(mic, far)
    assert erle_db(S.echo, out, RATE, 9, 16) > S.erle(9, 16) - 2
    assert "NaN" in canceller.stats.warnings[0]


stretches = st.lists(st.tuples(st.sampled_from([0, 1e-9, 1e-5, 1, 1e4]), st.booleans()), min_size=6, max_size=6)


@settings(max_examples=60)
@given(stretches, stretches, st.sampled_from(["default", "low-latency", "paper"]), st.sampled_from([None, "demo-room"]))
def test_any_sequence_of_levels_gives_finite_output(far_levels, mic_levels, preset, bank):
    scene = STEREO
    far_gain, far_flat = np.repeat(far_levels, RATE // 2, 0).T
    mic_gain, unrelated = np.repeat(mic_levels, RATE // 2, 0).T
    far = far_gain[:, None] * np.where(far_flat[:, None], scene.far[:, :1], scene.far)
    mic = mic_gain * np.where(unrelated, scene.voice, scene.mic)
    out, canceller = run(mic, far, bank=bank, config=Config.load(preset))
    assert np.isfinite(out).all() and np.isfinite(canceller.impulse_response).all()
    assert preset == "paper" or level_db(out) < max(level_db(mic) + 3, -180)


STEREO = Scene(seconds=3, loudspeakers=2)


def test_an_echo_that_returns_at_another_delay_to_a_filter_which_has_faded_unnoticed():
    """A far end far under its peak is not judged, so on headphones the filter fades while it still counts as good."""
    scene, seconds = Scene(seconds=44), np.arange(44 * RATE) / RATE
    far = scene.far * np.where(seconds < 6, 1, 0.04)[:, None]
    echo = switched(echo_of(far, scene.paths, 480) * (seconds < 7), echo_of(far, scene.paths, 9000), 36)
    assert erle_db(echo, run(echo + scene.hiss / 10, far)[0], RATE, 41, 44) > 15


@pytest.mark.parametrize("silent", ["far end", "microphone"])
def test_a_restart_takes_no_power_ratio_from_silence(silent):
    core, later = Core(RATE, 1, 1, None, None, None), (TIME[: 5 * RATE] > 4)[:, None]
    mic = np.where(later, S.voice[: 5 * RATE, None] * (silent != "microphone"), S.mic[: 5 * RATE, None])
    core.process(mic.astype(np.float32), (S.far[: 5 * RATE] * ~(later & (silent == "far end"))).astype(np.float32))
    default = core.engine.default[0]
    mark_change(default.supervisor.replay, default.mics.now - RATE // 4)
    assert 0.1 < aligned_ratio(default.supervisor.replay, default.far, default.mics, 0, 1e-2) < 10


def test_a_click_does_not_raise_the_expected_echo():
    mic = S.voice + S.hiss
    mic[4 * RATE] = 32767
    assert run(mic, S.far)[1]._core.engine.default[0].channels[0].filters.initial.level < 10
