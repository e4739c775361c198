"""Settings that change in mid-stream, and the reset that they outlast."""

import threading

import numpy as np
import pytest
from kit import RATE, Scene, level_db

from rtaec import Config, EchoCanceller, InputError
from rtaec.dsp.settings import ACCEPTED, AGC_DBFS, KEYS, NOT_FOR_PAPER, OUT_OF_RANGE, SUPPRESSION
from rtaec.dsp.stream import change_setting
from rtaec.evaluation.scenes import noise

S = Scene(seconds=16)
TIME, FAR = np.arange(len(S.far)) / RATE, S.far[:, 0]
MIC = S.echo + S.voice * (TIME % 4 < 2) / 3 + noise(S.rng, len(FAR), -50)
ALL = {"suppression": 3, "suppression_in_talk": 0.2, "denoise_db": 20, "agc_dbfs": -16}


def changed_at(second, before, after, mic=MIC, far=FAR):
    canceller, at = EchoCanceller(config=before), round(second * RATE)
    first = canceller.process(mic[:at], far[:at])
    canceller.set(**after)
    return np.concatenate([first, canceller.process(mic[at:], far[at:])])


@pytest.mark.parametrize("back", [False, True], ids=["on", "off"])
@pytest.mark.parametrize("keys", [{key: value} for key, value in (ALL | {"suppression": 0}).items()], ids=str)
def test_the_stream_soon_equals_one_that_had_the_setting_from_its_start(keys, back):
    usual = {key: getattr(Config(), key) for key in keys}
    before, after = (keys, usual) if back else (usual, keys)
    out, wanted, old = (
        x[12 * RATE :] for x in (changed_at(4, a, b) for a, b in ((before, after), (after, {}), (before, {})))
    )
    assert level_db(out - wanted) < level_db(old - wanted) - 15


@pytest.mark.parametrize("keys", [{"denoise_db": 40}, {"agc_dbfs": -10}], ids=str)
def test_turning_a_stage_on_or_off_does_not_click(keys):
    """A click in a low hum and a dull voice would show in the treble."""
    spectrum = np.fft.rfft(S.voice[: 8 * RATE] / 10 + 0.01 * np.sin(2 * np.pi * 210 * TIME[: 8 * RATE]))
    mic = np.fft.irfft(spectrum * (np.arange(len(spectrum)) < 8 * 2000))
    usual = {key: getattr(Config(), key) for key in keys}

    def treble_db(before, after):
        out = changed_at(6, before, after, mic, 0 * mic)[6 * RATE : 7 * RATE]
        return 20 * np.log10(np.abs(np.diff(out, 12)).max())

    steady_db = max(treble_db(keys, {}), treble_db(usual, {}))
    assert max(treble_db(usual, keys), treble_db(keys, usual)) < steady_db + 6


@pytest.mark.parametrize("learns", [False, True])
def test_after_a_reset_it_is_a_new_canceller_with_those_settings(tmp_path, learns):
    with EchoCanceller(learn=tmp_path / "room.npz" if learns else None) as canceller:
        canceller.queue_far_end(FAR[:RATE], 24000)
        canceller.set(**ALL)
        canceller.process(MIC[: RATE + 77])
        canceller.reset()
        assert canceller.config == Config(**ALL)
        np.testing.assert_array_equal(canceller.process(MIC, FAR), EchoCanceller(config=ALL).process(MIC, FAR))


def test_they_outlast_a_recovery():
    canceller, hiss = EchoCanceller(), noise(np.random.default_rng(0), 4 * RATE, -50)
    canceller.set(denoise_db=20)
    canceller.process(hiss, 0 * hiss)
    canceller._core.engine.default[0].suppressors[0].front_end.framing.overlap[:] = np.nan
    out = canceller.process(hiss, 0 * hiss)
    assert "internal_fault" in canceller.stats.warning_codes and level_db(out[-RATE:]) < -65


def test_another_thread_may_set_them_all_the_time():
    canceller, done = EchoCanceller(), threading.Event()

    def fiddle():
        while not done.is_set():
            canceller.set(**ALL)
            canceller.set(suppression=1, suppression_in_talk=1, denoise_db=0, agc_dbfs=None)

    (fiddler := threading.Thread(target=fiddle)).start()
    out = canceller.process(S.mic, FAR)
    done.set()
    fiddler.join()
    assert level_db(out[4 * RATE :]) < level_db(S.mic) - 30 and canceller.stats.warnings == ()


@pytest.mark.parametrize(
    ("config", "keys", "words"),
    [
        (None, {"denoise_db": 10, "tail_ms": 500}, "tail_ms cannot change.*make a new canceller"),
        (None, {"denoise": 10}, "denoise is no setting.*denoise_db"),
        (None, {"suppression": 2, "denoise_db": 99}, "denoise_db must be a number from 0 to 40"),
        (None, {"suppression": None}, "suppression must be a number"),
        ("paper", {"agc_dbfs": -20}, "paper preset"),
    ],
)
def test_a_wrong_key_or_value_is_named_and_changes_nothing(config, keys, words):
    canceller, fresh = EchoCanceller(config=config), EchoCanceller(config=config)
    with pytest.raises(InputError, match=words):
        canceller.set(**keys)
    assert canceller.config == fresh.config
    np.testing.assert_array_equal(canceller.process(MIC[:RATE], FAR[:RATE]), fresh.process(MIC[:RATE], FAR[:RATE]))


def test_the_kernel_checks_for_hosts_that_have_no_configuration():
    stream, paper = EchoCanceller()._core.stream, EchoCanceller(config="paper")._core.stream
    wrong = [(SUPPRESSION, 5), (SUPPRESSION, np.nan), (AGC_DBFS, 0), (len(KEYS), 1), (-1, -20)]
    assert {change_setting(stream, key, float(value)) for key, value in wrong} == {OUT_OF_RANGE}
    assert change_setting(stream, AGC_DBFS, np.nan) == change_setting(paper, AGC_DBFS, np.nan) == ACCEPTED
    assert change_setting(paper, AGC_DBFS, -20.0) == NOT_FOR_PAPER
