"""The parts of training that need no PyTorch, on a tiny corpus."""

import numpy as np
import pytest
from kit import RATE, normal, tiny_corpus
from scipy import signal
from scipy.special import expit

from rtaec import Config, InputError
from rtaec.dsp.suppress import network
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import ERROR
from rtaec.dsp.suppress.suppressor import FrontEnd
from rtaec.engine.building import assemble_default
from rtaec.engine.weights import read_model, shipped_weights
from rtaec.support.paths import shipped
from tools.train import sounds
from tools.train.__main__ import size_for
from tools.train.arrays import at_array
from tools.train.batches import MOST_COLOUR, Batches, plan
from tools.train.corpus import load_corpus
from tools.train.effects import EFFECTS
from tools.train.examples import QUIET, TALK, VOICE, true_powers
from tools.train.export import export, exported, grown, quantised
from tools.train.machines import machine
from tools.train.recording import EVERY, record
from tools.train.scenes import make_scene
from tools.train.supply import read_scenes, simulate


def test_examples_are_seeded_and_their_labels_follow_the_voice(tmp_path, rng):
    tiny_corpus(tmp_path, rng)
    shards = [simulate(tmp_path, tmp_path / work, 0, 5, shipped("models") / "suppressor.npz") for work in "ab"]
    first, again = map(np.load, shards)
    assert first.tobytes() == again.tobytes() and first["first"].sum() == 5
    labels, voice = first["labels"][:, EVERY - 1 :: EVERY], first["powers"][:, VOICE].mean(2)
    assert voice[labels == TALK].mean() > 2 * voice[labels == QUIET].mean()
    batches = Batches(read_scenes(shards[0]).__getitem__, 5, 1, rows=1, lanes=1)
    chunks = {chunk["terms"].tobytes(): chunk for chunk in first}
    for batch in (batches.take() for _ in first):
        colour = batch["features"][0].astype(int) - chunks.pop(batch["terms"].tobytes())["features"]
        assert 0 < abs(colour).max() <= MOST_COLOUR
    assert not chunks and batches.progress() == 1


@pytest.mark.parametrize("uses", [2, 4, 9])
def test_every_scene_is_used_equally_often_with_many_others_in_between(rng, uses):
    order = plan(rng, 1000, uses)
    turns = np.argsort(order, kind="stable").reshape(1000, uses)
    np.testing.assert_array_equal(order[turns], np.arange(1000)[:, None].repeat(uses, 1))
    assert np.diff(turns).min() > 150 / uses
    assert (np.maximum.accumulate(order) - order).max() < 300  # so many scenes must be on disk


def test_a_run_may_be_sized_by_its_steps():
    assert [size_for(steps, 460) for steps in (1, 1460, 26845)] == [(1, 1), (100, 1), (460, 4)]


def test_every_kind_of_sound_is_made_from_clips_without_their_silence(tmp_path, rng):
    corpus = load_corpus(tiny_corpus(tmp_path, rng), tmp_path / "cache")
    assert corpus["non-speech"].lengths == pytest.approx([RATE / 2] * 2, abs=1024)
    for kind in sounds.PERFORMANCES:
        audio = sounds.performance(rng, corpus, 4 * RATE, kind)
        assert len(audio) == 4 * RATE and 0.1 < audio.std() < 1.1


def test_the_truth_of_an_arrays_scene_is_that_of_the_products_beam(tmp_path, rng):
    corpus, hop = load_corpus(tiny_corpus(tmp_path, rng), tmp_path / "cache"), 256
    scene = at_array(rng, make_scene(rng, corpus, 200 * EVERY * hop, paired=True), 3)
    config = Config(block=hop, beamform=True)
    canceller = assemble_default(config, RATE, 1, 3, None, learning=False, weights=shipped_weights())
    front_end = FrontEnd(canceller.far_frames, hop, RATE)
    recording = record(canceller, front_end, scene, RATE)
    beam, first = (
        true_powers(scene, each, front_end.framing) for each in (recording, recording._replace(steering=None))
    )
    seen = front_end.features.powers[ERROR, 4:BINS]  # in the last frame, above what its high-pass changes
    errors_db = [np.median(abs(10 * np.log10(powers[-1, -1, 4:] / seen))) for powers in (beam, first)]
    assert errors_db[0] < 0.05 and errors_db[1] > 0.5


@pytest.mark.parametrize("effect", EFFECTS, ids=lambda effect: effect.__name__)
def test_an_effect_adds_what_no_short_filter_predicts(effect, rng):
    far_end = normal(rng, 6 * RATE) * np.repeat(10 ** normal(rng, 60).clip(-1, 0), RATE // 10)
    coherences = [signal.coherence(far_end, effect(rng, far_end), nperseg=2048)[1] for _ in range(8)]
    assert np.median(np.percentile(coherences, 2, axis=1)) < 0.995


def test_machines_sound_at_a_level_of_one(rng):
    assert all(0.1 < machine(rng, 6 * RATE).std() < 1.01 for _ in range(10))


def test_a_folder_that_is_no_corpus(tmp_path):
    with pytest.raises(InputError, match="speech holds no audio"):
        simulate(tmp_path, tmp_path / "work", 0, 1, None)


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


def test_a_smaller_network_gives_the_same_outputs_inside_a_larger_one(tmp_path, rng):
    shapes = {
        "entry": (64, 512),
        "gates": (256, 128),
        "mixer": (64, 128),
        "echo_head": (177, 64),
        "noise_head": (112, 64),
    }
    small = {name: (normal(rng, *shape) / 12, normal(rng, shape[0])) for name, shape in shapes.items()}
    export(tmp_path / "grown.npz", grown(small, exported(shipped("models") / "suppressor.npz")), {})
    state, hidden, cell = network.Network(network.Weights(read_model(tmp_path / "grown.npz"))), np.zeros(64), 0

    def dense(name, inputs):
        return small[name][0] @ inputs + small[name][1]

    for features in normal(rng, 5, FEATURES) / 4:
        network.infer(state, features)
        network.infer_noise(state)
        entered = dense("entry", features[:512]).clip(0)
        take, keep, fresh, show = np.split(dense("gates", np.r_[entered, hidden]), 4)
        cell = expit(keep) * cell + expit(take) * np.tanh(fresh)
        hidden = expit(show) * np.tanh(cell)
        echo = dense("echo_head", dense("mixer", np.r_[entered, hidden]).clip(0))
        ours = state.echo[np.r_[:176, network.SOUND, network.WORDS]]
        np.testing.assert_allclose(ours, np.r_[echo, echo[-1]], atol=0.05)
    with pytest.raises(InputError, match="larger network"):
        grown(exported(tmp_path / "grown.npz"), exported(tmp_path / "grown.npz") | {"mixer": small["mixer"]})


def test_a_file_that_holds_no_weights(tmp_path):
    (tmp_path / "notes.npz").write_text("no weights")
    with pytest.raises(InputError, match="holds no exported weights"):
        exported(tmp_path / "notes.npz")
