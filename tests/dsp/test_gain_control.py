"""Automatic gain."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, normal, refused, rtaec, run, seeds

from rtaec import EchoCanceller, InputError, cancel_echo
from rtaec.dsp.gain_control import CEILING, GainControl, control_gain

S = Scene(seconds=20)
MINE = np.arange(20 * RATE) // (4 * RATE) % 2 == 0  # the two sides take turns


def talk(dbfs):
    return S.voice * MINE * 10 ** ((dbfs - level_db(S.voice[MINE])) / 20)


def gains_db(out, plain, start, stop):
    """Per 0.1 s."""
    after, before = (np.square(x[start * RATE : stop * RATE]).reshape(-1, RATE // 10).sum(1) for x in (out, plain))
    return 10 * np.log10(after / before)


@pytest.mark.parametrize(("dbfs", "keys"), [(-48, {}), (-14, {}), (-40, {"block": None}), (-40, {"linear": True})])
def test_the_voice_reaches_the_level_and_the_gain_rests_in_the_other_sides_turn(dbfs, keys):
    far = S.far * ~MINE[:, None]
    mic = talk(dbfs) + S.echo * ~np.roll(MINE, 480) + S.hiss
    plain, out = (cancel_echo(mic, far, RATE, config=keys | {"agc_dbfs": target}) for target in (None, -24))
    assert level_db(out[16 * RATE :]) == pytest.approx(-24, abs=2.5)
    assert np.ptp(gains_db(out, plain, 16, 20)) < 3 and np.ptp(gains_db(out, plain, 13, 16)) < 0.5


def test_echo_alone_is_left_as_it_is():
    plain, out = (cancel_echo(S.mic, S.far, RATE, config={"agc_dbfs": target}) for target in (None, -16))
    np.testing.assert_array_equal(out, plain)


def test_microphones_share_one_gain_and_there_is_no_latency():
    mic = (talk(-45) + S.hiss)[:, None] * [1, 0.25]
    out, canceller = run(mic, 0 * S.far, agc_dbfs=-20)
    np.testing.assert_allclose(out[:, 1], out[:, 0] / 4, atol=1e-6)
    assert canceller.latency == 511 and np.all(out * mic >= 0) and level_db(out[16 * RATE :]) > -23


@given(seeds, st.floats(-60, 0), st.sampled_from([32, 160, 512]))
def test_a_sudden_shout_never_clips(seed, dbfs, block):
    agc, rng = GainControl(-10, block, RATE), np.random.default_rng(seed)
    agc.gain_db = 30
    for scale in (1e-3, 10 ** (dbfs / 20), 1e-3):
        control_gain(agc, out := normal(rng, 2, block) * np.float32(scale), True, 1.0)
        assert 0 < np.abs(out).max() <= CEILING * 1.0001


def test_the_flag_and_wrong_settings(tmp_path):
    soundfile.write(tmp_path / "mic.wav", talk(-45) + S.hiss, RATE)
    soundfile.write(tmp_path / "far.wav", 0 * S.far, RATE)
    words = "process", "--mic", tmp_path / "mic.wav", "--far-end", tmp_path / "far.wav", "-o", tmp_path / "out.wav"
    assert rtaec(*words, "--agc-dbfs", -20).status == 0
    assert level_db(soundfile.read(tmp_path / "out.wav")[0][16 * RATE :]) == pytest.approx(-20, abs=2.5)
    assert refused(rtaec(*words, "--agc-dbfs", 20), "-40 to -10")
    with pytest.raises(InputError, match="paper"):
        EchoCanceller(config={"method": "published", "agc_dbfs": -20})


@pytest.mark.parametrize("loud", [talk(-14), talk(14).clip(-1, 1)], ids=["loud", "clipped"])
def test_a_soft_talker_after_a_loud_one_is_brought_up_within_seconds(loud):
    mic = np.concatenate([loud[: 4 * RATE], S.voice[: 10 * RATE] * 10 ** (-10 / 20)])
    assert level_db(cancel_echo(mic, 0 * mic, RATE, config={"agc_dbfs": -24})[8 * RATE :]) == pytest.approx(-24, abs=4)
