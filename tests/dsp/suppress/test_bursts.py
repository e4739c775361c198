"""Surprises in the echo must neither get through nor pass for a talker, and a quiet talker must do both."""

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db, run, switched
from scipy import signal

from rtaec import EchoCanceller, cancel_echo
from rtaec.evaluation.scenes import at_level, echo_of, noise

S = Scene(seconds=12)
FAR, TIME = S.far[:, 0], np.arange(12 * RATE) / RATE
CHIME = 0.2 * np.sin(2 * np.pi * 700 * TIME) * np.exp(-10 * (TIME - 6).clip(0)) * (TIME > 6)


def heard(played):
    return echo_of(played, S.paths, 480)


def reworked(change):
    """The echo, after a device has changed its short-time spectra."""
    spectra = signal.stft(S.echo, nperseg=512)[2]
    return signal.istft(spectra * change(np.random.default_rng(0), spectra.shape))[1][: len(TIME)]


TROUBLES = {
    "the volume drops": (FAR, switched(S.echo, S.echo / 2, 6)),
    "the volume rises": (FAR, switched(S.echo / 2, S.echo, 6)),
    "the loudspeaker clips": (FAR, heard(switched(FAR, FAR.clip(-0.08, 0.08), 6))),
    "a limiter": (FAR, heard(FAR / np.maximum(1, 30 * signal.lfilter([0.003], [1, -0.997], abs(FAR))))),
    "a packet is skipped": (FAR, switched(S.echo, S.echo_at(10), 6)),
    "a first chime": (CHIME, heard(CHIME)),
    "chopped": (
        FAR,
        reworked(lambda rng, shape: np.kron(rng.random((20, 200)) > 0.5, np.ones((16, 6)))[: shape[0], : shape[1]]),
    ),
    "not coherent": (FAR, reworked(lambda rng, shape: np.exp(2j * np.pi * rng.random(shape)))),
}


def listen(mic, far, **keys):
    """The output, and the times at which it takes someone to be talking."""
    canceller, pieces, talking = EchoCanceller(config=keys), [], []
    for piece in zip(mic.reshape(-1, 320), far.reshape(-1, 320), strict=True):
        pieces.append(canceller.process(*piece))
        talking.append(canceller.talking)
    out = np.concatenate([*pieces, canceller.flush()])[canceller.latency :]
    return out, (np.flatnonzero(talking) + 1) * 320 / RATE


@pytest.mark.parametrize("block", [512, None], ids=["default", "low-latency"])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_surprise_is_no_burst_and_no_barge_in(trouble, block):
    far, echo = TROUBLES[trouble]
    out, barge_ins = listen(echo + S.hiss, far, block=block)
    assert level_db(out[6 * RATE : 9 * RATE]) < level_db(echo[6 * RATE : 9 * RATE]) - 25 and not len(barge_ins)


@pytest.mark.parametrize("linear", [False, True])
def test_a_talker_under_the_echo_is_kept_and_noticed(linear):
    voice = np.roll(S.voice, 8 * RATE) * (TIME > 8) * 10 ** (-12 / 20)
    out, barge_ins = listen(S.mic + voice, FAR, linear=linear)
    assert 8.1 <= barge_ins[0] < 8.8 and out @ voice / (voice @ voice) > 0.85


def test_the_first_word_is_kept_while_the_far_end_hisses(rng):
    voice = S.voice[np.argmax(abs(S.voice) > 0.1) :][:RATE]
    out = cancel_echo(voice, noise(rng, RATE, -55), RATE)
    assert level_db((out - voice)[: RATE // 10]) < level_db(voice[: RATE // 10]) - 10


def test_comfort_noise_is_the_rooms_and_not_an_unbroken_echos_residue(rng):
    far = at_level(signal.lfilter([1], [1, -0.9], noise(rng, len(TIME), 0)), -24) * (TIME > 1)
    out = cancel_echo(heard(np.tanh(6 * far) / 6) + S.hiss, far, RATE)
    assert level_db(out[9 * RATE :]) < level_db(S.hiss) + 8


@pytest.mark.parametrize("far_gain", [0, 1])
@pytest.mark.parametrize("rate", [16000, 48000])
def test_denoising_lowers_a_fan_by_what_is_asked_and_keeps_the_voice(rng, far_gain, rate):
    fan, voice = at_level(signal.lfilter([1], [1, -0.8], noise(rng, len(TIME), 0)), -40), S.voice * (TIME > 6)
    mic, far = (soxr.resample(x, RATE, rate) for x in (far_gain * S.echo + fan + voice, far_gain * FAR))
    out = soxr.resample(cancel_echo(mic, far, rate, config={"denoise_db": 15}), rate, RATE)
    assert level_db(fan) - level_db(out[3 * RATE : 6 * RATE]) == pytest.approx(15, abs=3)
    assert out @ voice / (voice @ voice) > 0.85


def test_no_level_matters():
    mic = S.mic + S.voice * (TIME > 6)
    usual, scaled = run(mic, FAR, linear=False)[0], run(mic / 64, FAR * 8, linear=False)[0] * 64
    assert level_db(scaled - usual) < level_db(usual) - 35


@pytest.mark.parametrize(("rate", "block"), [(8000, 512), (11025, 96), (44100, 512), (48000, None), (96000, 256)])
def test_every_rate_and_block(rate, block):
    voice = S.voice * (TIME > 8)
    mic, far, voice = (soxr.resample(x, RATE, rate) for x in (TROUBLES["a limiter"][1] + voice + S.hiss, FAR, voice))
    out = run(mic, far, rate, linear=False, block=block)[0]
    assert level_db(out[: 8 * rate]) < level_db(mic) - 30 and out @ voice / (voice @ voice) > 0.85


def test_with_a_silent_far_end_sounds_that_are_no_voice_pass_too():
    mic = CHIME + S.hiss + np.roll(S.hiss, 999) * 300 * np.exp(-40 * ((TIME + 0.1) % 1.7))
    assert level_db(cancel_echo(mic, 0 * FAR, RATE) - mic) < level_db(mic) - 20
