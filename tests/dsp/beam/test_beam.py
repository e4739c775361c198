"""One voice from simulated arrays."""

import functools

import numpy as np
import pytest
from kit import RATE, level_db, run, switched

from rtaec import Config, EchoCanceller, InputError, cancel_echo
from rtaec.evaluation.scenes import at_level, noise, speech
from tools.benchmarks.arrays import FAN_M, START_S, TROUBLES, VOICE_DBFS, Array, ring
from tools.paper.data import Talkers

SECONDS, BEAM = 9, {"beamform": True}
CLEAR_DB = 19  # one microphone reaches about 22 in the quiet room, and 3 beside the fan


@functools.cache
def scene(trouble, microphones=4, rate=RATE):
    return Array(np.random.default_rng(2), ring(microphones), rate).scene(Talkers(None), TROUBLES[trouble], SECONDS)


def clarity_db(voice, out, rate=RATE):
    """The voice over all that differs from it, a second after it starts."""
    voice, out = (x[(START_S + 1) * rate :] for x in (voice, out))
    return level_db(voice) - level_db(out - voice)


def gain_db(mic, far_end, voice, rate=RATE, **keys):
    one, beam = (cancel_echo(each, far_end, rate, config=BEAM | keys) for each in (mic[:, 0], mic))
    return clarity_db(voice[:, 0], beam, rate) - clarity_db(voice[:, 0], one, rate)


@pytest.mark.parametrize("microphones", [2, 4, 8])
@pytest.mark.parametrize("trouble", ["fan", "fan, walking", "distortion"])
def test_the_beam_is_clearer_than_one_microphone(trouble, microphones):
    assert gain_db(*scene(trouble, microphones)) > (0 if microphones == 2 else 1.5)


@pytest.mark.parametrize("microphones", [2, 4, 8])
@pytest.mark.parametrize("trouble", ["quiet", "quiet, walking"])
def test_a_voice_that_is_clear_stays_so(trouble, microphones):
    assert gain_db(*scene(trouble, microphones)) > -1.5


@pytest.mark.parametrize(
    ("rate", "keys"),
    [(8000, {}), (44100, {}), (48000, {"block": None}), (RATE, {"block": None}), (RATE, {"block": 32})],
    ids=str,
)
def test_at_other_rates_and_blocks_and_with_no_more_latency(rate, keys):
    assert gain_db(*scene("fan", 3, rate), rate, **keys) > (0 if keys == {"block": 32} else 0.5)
    assert EchoCanceller(rate, 1, 3, config=BEAM | keys).latency == EchoCanceller(rate, config=keys).latency


def test_linear_gives_the_beam_without_the_suppressor():
    mic, far_end, voice = scene("distortion")
    assert gain_db(mic, far_end, voice, linear=True) > 3
    linear, final = (cancel_echo(mic, far_end, RATE, config=BEAM | {"linear": each}) for each in (True, False))
    assert level_db(linear[RATE : START_S * RATE]) > level_db(final[RATE : START_S * RATE]) + 10


def test_a_second_talker_keeps_the_first_words(rng):
    array = Array(rng, ring(4))
    mic, far_end, _ = array.scene(Talkers(None), TROUBLES["quiet"], SECONDS)
    second = at_level(array.hears(speech(rng, 1, RATE, "caller"), FAN_M), VOICE_DBFS - 5)
    mic, far_end = np.r_[mic, second + noise(rng, second.shape, -75)], np.pad(far_end, (0, RATE))
    assert level_db(cancel_echo(mic, far_end, RATE, config=BEAM)[-RATE:] - second[:, 0]) < level_db(second) - 10


FAULTS = {
    "silent": lambda first, hiss: 0 * first,
    "hissing": lambda first, hiss: hiss,
    "hissing loudly": lambda first, hiss: 100 * hiss,
    "dying": lambda first, hiss: np.r_[first[: 2 * RATE], hiss[2 * RATE :]],
    "clipping": lambda first, hiss: first.clip(-0.02, 0.02),
}


@pytest.mark.parametrize("faulty", range(2))
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_microphone_leaves_the_voice_of_the_other(rng, fault, faulty):
    (mic, far_end, voice), sound = scene("quiet", 2), 1 - faulty
    mic = mic.copy()
    mic[:, faulty] = FAULTS[fault](mic[:, faulty], noise(rng, len(mic), -75))
    beam, canceller = run(mic, far_end, config=BEAM)
    assert clarity_db(voice[:, sound], beam) > CLEAR_DB
    assert canceller.stats.warnings == ()


FAINT = {
    "crackling": lambda rng, first: 0.3 * (rng.random(len(first)) < 10 / RATE) + noise(rng, len(first), -75),
    "40 dB too soft": lambda rng, first: first / 100,
    "covered": lambda rng, first: switched(first, first / 18 + noise(rng, len(first), -75), START_S - 1),
}


@pytest.mark.parametrize("microphones", [2, 4])
@pytest.mark.parametrize("fault", FAINT)
def test_a_first_microphone_that_hardly_hears_the_voice_gives_way(rng, fault, microphones):
    mic, far_end, voice = scene("quiet", microphones)
    beam = cancel_echo(np.c_[FAINT[fault](rng, mic[:, 0]), mic[:, 1:]], far_end, RATE, config=BEAM)
    assert level_db(beam[(START_S + 1) * RATE :]) > level_db(voice[(START_S + 1) * RATE :, 1]) - 2


def test_one_microphone_that_is_rubbed_does_not_become_the_reference(rng):
    mic, far_end, voice = scene("quiet", 4)
    rubbing = noise(rng, len(mic), -15) * (np.arange(len(mic)) % RATE < RATE / 2)
    beam = cancel_echo(mic + np.outer(rubbing, [0, 0, 0, 1]), far_end, RATE, config=BEAM)
    assert clarity_db(voice[:, 0], beam) > 10


@pytest.mark.parametrize("gains", [(1, -1, 1, -1), (1, 10, 0.1, 1)], ids=str)
def test_gains_and_signs_hardly_matter(gains):
    mic, far_end, voice = scene("fan")
    assert gain_db(mic * gains, far_end, voice) > gain_db(mic, far_end, voice) - 0.5


def test_duplicates_are_no_worse_than_one():
    mic, far_end, voice = scene("quiet")
    assert gain_db(mic[:, [0] * 8], far_end, voice) > -0.3


def test_a_first_microphone_beside_the_loudspeaker_gives_way():
    mic, far_end, voice = scene("distortion", 2)
    mic = voice + (mic - voice) * [1, 0.1]
    alone, beam = (cancel_echo(each, far_end, RATE, config=BEAM)[2 * RATE :] for each in (mic[:, 1], mic))
    assert clarity_db(voice[2 * RATE :, 1], beam) > clarity_db(voice[2 * RATE :, 1], alone) - 1


def test_the_output_is_one_channel_of_the_inputs_type_however_it_is_cut():
    mic, far_end = ((x[: 2 * RATE] * 2**15).astype(np.int16) for x in scene("quiet")[:2])
    whole, canceller = cancel_echo(mic, far_end, RATE, config=BEAM), EchoCanceller(RATE, 1, 4, config=BEAM)
    pieces = [canceller.process(mic[at : at + 333], far_end[at : at + 333]) for at in range(0, len(mic), 333)]
    assert (whole.shape, whole.dtype) == ((len(mic),), np.int16)
    np.testing.assert_array_equal(np.concatenate([*pieces, canceller.flush()])[canceller.latency :], whole)
    canceller.reset()
    out = canceller.process(mic.tobytes(), far_end.tobytes()) + canceller.flush()
    assert out[2 * canceller.latency :] == whole.tobytes()


@pytest.mark.parametrize("linear", [False, True])
def test_one_microphone_is_unchanged(linear):
    mic, far_end, _ = scene("quiet")
    outputs = (cancel_echo(mic[:, :1], far_end, RATE, config={"linear": linear, "beamform": b}) for b in (False, True))
    np.testing.assert_array_equal(*outputs, strict=True)


def test_the_paper_preset_refuses():
    with pytest.raises(InputError, match=r"beamform.*paper"):
        EchoCanceller(RATE, 1, 2, config=Config.load("paper", beamform=True))
