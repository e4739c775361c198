"""The parts of training that need no PyTorch, on a tiny corpus."""

import numpy as np
import pytest
import soundfile
from kit import RATE, normal

from rtaec import InputError
from rtaec.evaluation.scenes import VOICES, noise, random_paths, speech
from rtaec.support.paths import shipped
from tools.train.batches import Batches
from tools.train.examples import EVERY, QUIET, TALK, VOICE
from tools.train.export import export, exported, quantised
from tools.train.simulate import simulate


def test_examples_are_seeded_and_their_labels_follow_the_voice(tmp_path, rng):
    sounds = {f"speech/{voice}": speech(rng, 6, RATE, voice) for voice in VOICES}
    sounds |= {
        "noise/a": noise(rng, RATE, -30),
        "music/a": noise(rng, RATE, -30),
        "rooms/a": random_paths(rng, 1, RATE)[0],
    }
    for name, sound in sounds.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(tmp_path / f"{name}.wav", sound, RATE, "FLOAT")
    for work in "ab":
        simulate(tmp_path, tmp_path / work, range(1), scenes=5)
    first, again = (np.load(tmp_path / work / "shard-00000.npy") for work in "ab")
    assert first.tobytes() == again.tobytes() and first["first"].sum() == 5
    labels, voice = first["labels"][:, EVERY - 1 :: EVERY], first["powers"][:, VOICE].mean(2)
    assert voice[labels == TALK].mean() > 2 * voice[labels == QUIET].mean()
    batches = Batches(tmp_path / "a", 1, 0)
    walked = {batches.take()["features"].tobytes() for _ in first}
    assert walked == {chunk.tobytes() for chunk in first["features"]}


def test_a_folder_that_is_no_corpus(tmp_path):
    with pytest.raises(InputError, match="speech holds no audio"):
        simulate(tmp_path, tmp_path / "work", range(1))


def test_quantising_makes_up_for_rounding_on_correlated_inputs(rng):
    weights, inputs = normal(rng, 20, 64), normal(rng, 500, 8) @ normal(rng, 8, 64) + normal(rng, 500, 64) / 20
    whole, scales = quantised(weights, inputs)
    ours, rounded = (inputs @ (w * scales[:, None] - weights).T for w in (whole, np.rint(weights / scales[:, None])))
    assert ours.std() < rounded.std() / 2


def test_exported_weights_are_read_back_as_they_were(tmp_path, rng):
    layers = exported(shipped("models") / "suppressor.npz")
    export(tmp_path / "again.npz", layers, {name: normal(rng, 50, w.shape[1]) for name, (w, _) in layers.items()})
    for name, (weights, biases) in exported(tmp_path / "again.npz").items():
        assert np.std(weights - layers[name][0]) < weights.std() / 50
        np.testing.assert_array_equal(biases, layers[name][1])
