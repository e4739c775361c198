"""The parts of training that need PyTorch, which `make test-slow` installs."""

import contextlib
import functools

import numpy as np
import pytest
from kit import ROOT, normal, tiny_corpus

from rtaec import InputError
from rtaec.dsp.denoise.features import Features
from rtaec.dsp.denoise.network import DenoiserNetwork, DenoiserWeights, judge_points
from rtaec.dsp.suppress import gains, network
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.engine.weights import DENOISER, read_model
from tools.train.corpus import load_corpus
from tools.train.examples import PICKED
from tools.train.export import exported
from tools.train.recording import EVERY
from tools.train.supply import Supply

pytestmark = pytest.mark.slow


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="needs the extra `train`")


SHIPPED = ROOT / "models" / "suppressor.npz"


def test_imported_weights_give_the_products_gains(torch, rng):
    from tools.train.network import Net

    frames, terms, net = normal(rng, 4 * EVERY, FEATURES) / 4, normal(rng, TERMS, BINS), Net()
    net.fit_inputs(torch.from_numpy(normal(rng, 2000, FEATURES) + 1))
    net.set_layers(exported(SHIPPED))
    with torch.no_grad():
        joined = net(torch.from_numpy(frames[:, None]), None)[0][-1:]
        echo, noise, _ = net.gains(joined, torch.from_numpy(terms[:, None, None, PICKED].copy()), 1)
    state, ours = network.Network(network.Weights(read_model(SHIPPED))), gains.Gains(BINS, 0.016, True)
    for features in frames:
        network.infer(state, features)
    network.infer_noise(state)
    gains.take_outputs(ours, state)
    gains.make_gains(ours, state.weights, terms, np.ones(BINS, "f4"), True, False, True)
    gains.make_noise_gains(ours, terms, np.ones(BINS, "f4"), 0.0, against_noise := np.empty(BINS, "f4"))
    np.testing.assert_allclose(ours.echo[PICKED], echo.ravel(), atol=0.02)
    np.testing.assert_allclose(against_noise[PICKED], noise.ravel(), atol=0.02)


def test_an_update_is_nearly_orthogonal(torch, rng):
    from tools.train.optimiser import orthogonalised

    values = torch.linalg.svdvals(orthogonalised(torch.from_numpy(normal(rng, 60, 20) * np.geomspace(1, 30, 20))))
    assert 0.6 < values.min() < values.max() < 1.25


def test_an_interrupted_run_ends_with_the_same_weights(torch, tmp_path, rng, monkeypatch):
    from tools.train import train

    def run(name, uses=2, interrupted_at=None):
        def scene(number):
            if number == interrupted_at:
                raise KeyboardInterrupt
            return Supply.scene(supply, number)

        with contextlib.closing(Supply(corpus, tmp_path / name, 12, shard_scenes=1)) as supply:
            supply.scene = scene
            train.train(supply, uses, 1)
        return exported(tmp_path / name / "suppressor.npz")["mixer"][0]

    corpus = tiny_corpus(tmp_path, rng)
    monkeypatch.setattr(train, "ROWS", 2)
    monkeypatch.setattr(train, "SAVE_STEPS", 3)
    monkeypatch.setattr(train, "Batches", functools.partial(train.Batches, lanes=2))
    with pytest.raises(KeyboardInterrupt):
        run("interrupted", interrupted_at=10)
    assert not (tmp_path / "interrupted" / "shard-00000.npy").exists()
    halfway, whole = exported(tmp_path / "interrupted" / "suppressor.npz")["mixer"][0], run("whole")
    assert not np.array_equal(halfway, whole)
    np.testing.assert_array_equal(run("interrupted"), whole)
    assert not list(tmp_path.glob("*/shard-*"))
    with pytest.raises(InputError, match="a run of another size"):
        run("whole", uses=3)


def test_the_denoisers_exported_weights_give_the_twins_gains(torch, rng, tmp_path):
    from tools.denoiser.export import export
    from tools.denoiser.network import Net

    torch.manual_seed(0)
    net, seen = Net(), Features(0.016)
    net["head"].weight.data *= 100
    net.places.data.normal_()
    export(tmp_path / "d.npz", net.layers(), net.places.detach().numpy())
    points, frames = normal(rng, 20, 1, *seen.points.shape), normal(rng, 20, 1, len(seen.frame))
    with torch.no_grad():
        expected = net(torch.from_numpy(points), torch.from_numpy(frames), None)[0][-1, 0].numpy()
    ours = DenoiserNetwork(DenoiserWeights(read_model(tmp_path / "d.npz", DENOISER)))
    for seen.points[:], seen.frame[:] in zip(points[:, 0], frames[:, 0], strict=True):
        judge_points(ours, seen)
    np.testing.assert_allclose(ours.logits, expected, atol=0.05 * expected.std())


def test_the_denoisers_training_learns_and_resumes_with_the_same_result(torch, rng, tmp_path):
    from tools.denoiser.train import Trainer

    corpus = load_corpus(tiny_corpus(tmp_path, rng), tmp_path / "decoded")
    whole, resumed, untrained = Trainer(2), Trainer(2), Trainer(2)
    untrained.step = len(whole.run_round(corpus))  # so that it gets the second round's scenes too
    whole.save(tmp_path / "saved.pt")
    resumed.resume(tmp_path / "saved.pt")
    assert whole.run_round(corpus) == (second := resumed.run_round(corpus))
    assert second[0]["envelopes"] < 0.8 * untrained.run_round(corpus)[0]["envelopes"]
    with pytest.raises(InputError, match="2 rounds"):
        Trainer(3).resume(tmp_path / "saved.pt")
