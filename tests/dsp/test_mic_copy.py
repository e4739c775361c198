"""A far end that holds a copy of the microphone, against the far end as it was before the copy was added."""

import numpy as np
import pytest
from kit import RATE, Scene, level_db, run
from scipy import optimize

from rtaec import EchoCanceller, cancel_echo
from rtaec.dsp.mic_copy.faders import Faders, solve_faders
from rtaec.dsp.mic_copy.removal import CopyRemover, remove_from_blocks
from rtaec.dsp.readings import Readings
from rtaec.dsp.statistics import read_copy
from rtaec.evaluation.scenes import echo_of, noise
from rtaec.jit.kernels import prepare

S = Scene(seconds=16, loudspeakers=2)
TIME = np.arange(16 * RATE) / RATE
VOICE, DESKTOP = S.voice * (TIME // 4 % 2), S.far[:, 0] * (1 - TIME // 4 % 2)  # in turns, the desktop first
LATER = slice(5 * RATE, 15 * RATE)


def heard(far, voice=VOICE, paths=S.paths):
    return voice + echo_of(far, paths, 0.02 * RATE) / 3 + S.hiss


def delayed(signal, ms, rate=RATE):
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * len(signal), 1 / rate) * ms / 1000)
    return np.fft.irfft(np.fft.rfft(signal, 2 * len(signal)) * turns)[: len(signal)]


def cleaned(mic, far, rate=RATE, block=160):
    """The far end as the stage leaves it, and the stage."""
    count, delay = len(mic) // block, round(0.035 * rate)
    mic, far = (
        np.array(x[: count * block].reshape(count, block, -1).swapaxes(1, 2), "f4", order="C") for x in (mic, far)
    )
    remover = CopyRemover(far.shape[1], mic.shape[1], block, rate, delay)
    remove_from_blocks(remover, mic, far)
    return far.swapaxes(1, 2).reshape(count * block, -1)[delay:].squeeze(), remover


def left_db(mic, far, truth, when=LATER, **more):
    """What is left of the copy."""
    return level_db(cleaned(mic, far, **more)[0][when] - truth[when]) - level_db((far - truth)[when])


def lost_db(out, voice=VOICE):
    return -20 * np.log10(abs(out @ voice) / (voice @ voice))


MIC = heard(DESKTOP)


@pytest.mark.parametrize(("gain", "ms"), [(1, 0), (0.5, 29.97), (3, -29.97), (-1, 0.02), (0.5, -7.31)])
@pytest.mark.parametrize("desktop", [DESKTOP, S.far[:, 0]], ids=["turns", "double talk"])
def test_a_copy_goes_at_any_gain_and_lag(desktop, gain, ms):
    mic = heard(desktop)
    when = LATER if desktop is DESKTOP else slice(8 * RATE, 15 * RATE)  # it takes longer if the user is never alone
    assert left_db(mic, desktop + gain * delayed(mic, ms), desktop, when) < -25


def test_an_early_copy_beside_a_dry_echo_which_the_two_signals_share_as_well():
    mic = VOICE + np.roll(DESKTOP, 340) / 4 + echo_of(DESKTOP, S.paths[:1], 340) / 5 + S.hiss
    assert left_db(mic, DESKTOP + 0.5 * delayed(mic, -7.31), DESKTOP) < -25


def test_a_faint_copy_under_double_talk_may_be_found_late_but_costs_no_voice():
    mic = heard(S.far[:, 0])
    assert lost_db(cancel_echo(mic, S.far[:, 0] + 0.2 * delayed(mic, 29.97), RATE)) < 0.5


@pytest.mark.parametrize(("rate", "block"), [(8000, 32), (11025, 96), (48000, 4096)])
def test_at_any_rate_and_block(rate, block):
    scene = Scene(seconds=6, rate=rate)
    desktop, mic = scene.far[:, 0], scene.echo / 3 + scene.voice + scene.hiss
    far = desktop + delayed(mic, -11.1, rate)
    assert left_db(mic, far, desktop, slice(3 * rate, 5 * rate), rate=rate, block=block) < -25


@pytest.mark.parametrize("gains", [[[1, 0], [0, 1]], [[0.5, 0.5], [0.5, 0.5]], [[1, 0], [0.3, 0]]])
def test_stereo_on_both_sides(gains):
    mics = np.stack([heard(S.far), heard(S.far, delayed(VOICE, 0.4), S.paths[::-1])], 1)
    assert left_db(mics, S.far + mics @ np.transpose(gains), S.far, slice(8 * RATE, 15 * RATE)) < -25


@pytest.mark.parametrize(("before", "after"), [(1, 0.3), (0.3, 1), (0, 1), (1, 0)])
def test_a_fader_moves_while_the_user_talks(before, after):
    out = cleaned(MIC, DESKTOP + np.where(TIME < 6, before, after) * MIC)[0]
    soon = slice(round(6.6 * RATE), 15 * RATE)
    assert level_db(out[soon] - DESKTOP[soon]) < level_db(MIC[soon]) - 25


def test_each_track_has_a_codecs_noise(rng):
    def coded(signal):
        return signal * (1 + 0.1 * rng.standard_normal(len(signal)))

    fit = cleaned(coded(MIC), coded(DESKTOP + 0.5 * delayed(MIC, 5)))[1].detector.fit
    assert fit.gains.item() == pytest.approx(0.5, rel=0.1) and fit.lag == pytest.approx(80, abs=0.05)


@pytest.mark.parametrize("ms", [-10, 0, 10])
@pytest.mark.parametrize("volume", [0.5, 1, 0.3 + 0.7 * (TIME > 9), 1.0 * (abs(TIME - 9) > 1)], ids=range(4))
@pytest.mark.parametrize("far", [DESKTOP, S.far[:, 0]], ids=["turns", "double talk"])
def test_a_mixer_that_adds_the_far_end_to_the_microphone_is_no_copy(far, volume, ms):
    assert cleaned(VOICE + volume * delayed(far, ms) + S.hiss, far)[1].copied == 0


@pytest.mark.parametrize("seed", range(6))
def test_the_dry_echo_of_an_overdriven_loudspeaker_is_no_copy(seed):
    scene = Scene(seconds=16, seed=seed)
    far, path = scene.far[:, 0], np.r_[1, np.zeros(40), 0.1 * scene.paths[0] / np.linalg.norm(scene.paths[0])]
    echo = np.convolve(delayed(np.tanh(20 * far), 30.3), path)[: len(far)] / 3
    assert not cleaned(echo + scene.hiss, far)[1].copied


def test_nor_is_a_mixers_sum_of_two_channels():
    far = S.far[:, :1] + S.far[:, 1:] * [0.3, -0.3]
    mics = (VOICE + S.hiss)[:, None] + far @ [[0.5, 0.2], [0.3, 0.5]]
    assert cleaned(mics, far)[1].copied == cleaned(mics[:, 0], far)[1].copied == 0


def test_a_far_end_without_a_copy_is_untouched():
    out, _ = cleaned(heard(S.far), S.far)
    assert np.array_equal(out, S.far[: len(out)].astype("f4"))


def test_a_copy_that_the_loudspeakers_play_stays():
    size = 2 * len(TIME)
    path, lag = np.fft.rfft(np.pad(S.paths[0], (160, 0)), size), np.fft.rfft(np.eye(81)[80], size)
    path *= 0.6 / abs(path).max()
    mic = (np.fft.rfft(VOICE + S.hiss, size) + path * np.fft.rfft(DESKTOP, size)) / (1 - path * lag)
    mic, copy = (np.fft.irfft(spectrum)[: len(TIME)] for spectrum in (mic, mic * lag))
    out, remover = cleaned(mic, far := DESKTOP + copy)
    read_copy(remover, RATE, readings := Readings())
    assert remover.detector.found and readings.copied_s == 0
    assert np.array_equal(out[12 * RATE :], far[12 * RATE : len(out)].astype("f4"))


@pytest.mark.parametrize("ms", [0, -20.3])
def test_a_stream_keeps_the_voice_and_loses_the_echo(ms):
    far, alone = DESKTOP + delayed(MIC, ms), slice(9 * RATE, 12 * RATE)
    out = cancel_echo(MIC, far, RATE)
    assert lost_db(out) < 0.5 and level_db(out[alone]) < level_db(MIC[alone]) - 28
    plain, mixed = (run(MIC, each, delay_ms=20)[1] for each in (DESKTOP, far))
    assert mixed.stats.warning_codes == ("mic_in_far_end",)
    assert mixed.stats.delay_ms == pytest.approx(plain.stats.delay_ms, abs=5)  # both signals are held back alike
    assert 0 <= (mixed.latency - plain.latency) * 1000 / RATE + ms < 1.5


def test_a_far_end_that_is_nothing_but_the_microphone():
    out, canceller = run(MIC, MIC / 2, linear=False)
    assert lost_db(out) < 0.1 and canceller.stats.warning_codes == ("far_end_is_mic",)


def test_the_paper_preset_and_a_queued_far_end_are_left_alone():
    assert "mic_in_far_end" not in run(MIC, DESKTOP + MIC, config="paper")[1].stats.warning_codes
    canceller = EchoCanceller(RATE)
    canceller.queue_far_end(DESKTOP + MIC, RATE)
    canceller.process(MIC)
    assert "mic_in_far_end" not in canceller.stats.warning_codes


@pytest.mark.parametrize(("mic_scale", "far_scale"), [(3e4, 1), (1, 3e4), (1e-6, 1e-6), (3e4, 3e4)])
def test_any_levels_and_digital_silence_stay_finite(rng, mic_scale, far_scale):
    mic = MIC * (abs(TIME - 7) > 0.5)
    far = (DESKTOP + mic) * (abs(TIME - 10) > 0.5) + noise(rng, len(mic), 0) * (abs(TIME - 11) < 0.01)
    out = cleaned(mic_scale * mic, far_scale * far)[0] / far_scale
    last = slice(13 * RATE, 15 * RATE)
    assert np.isfinite(out).all() and level_db(out[last]) < level_db(far[last]) - 25


@pytest.mark.parametrize("sign", [1, -1])
def test_faders_are_least_squares_of_one_sign(rng, sign):
    channels = rng.standard_normal((500, 4))
    target, faders = channels @ [1, -0.3, 0.5, 0.2], Faders(4)
    prepare(solve_faders)(faders, channels.T @ channels, sign * channels.T @ target)
    assert faders.gains == pytest.approx(sign * optimize.nnls(channels, target)[0])
