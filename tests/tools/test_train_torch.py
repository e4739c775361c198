"""The parts of training that need PyTorch. Without the extra `train`, this file is not collected."""

import numpy as np
import torch
from kit import ROOT, normal, tiny_corpus

from rtaec.dsp.suppress import gains, network
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.engine.weights import read_model
from tools.train import train
from tools.train.examples import EVERY, PICKED
from tools.train.export import exported
from tools.train.network import Net
from tools.train.optimiser import orthogonalised
from tools.train.simulate import simulate

SHIPPED = ROOT / "models" / "suppressor.npz"


def test_imported_weights_give_the_products_gains(rng):
    frames, terms, net = normal(rng, 4 * EVERY, FEATURES) / 4, normal(rng, TERMS, BINS), Net()
    net.fit_inputs(torch.from_numpy(normal(rng, 2000, FEATURES) + 1))
    net.set_layers(exported(SHIPPED))
    with torch.no_grad():
        joined = net(torch.from_numpy(frames[:, None]), None)[0][-1:]
        echo, noise, _ = net.gains(joined, torch.from_numpy(terms[:, None, None, PICKED].copy()), 1)
    state, ours = (
        network.Network(network.Weights(read_model(SHIPPED))),
        gains.Gains(BINS + 1, 9.0, 0.016, 1.0, 1.0, 200.0),
    )
    for features in frames:  # with so long a hop, the gains owe nothing to earlier ones
        network.infer(state, features, True)
    gains.take_outputs(ours, state)
    gains.make_gains(ours, state.weights, terms, np.ones(BINS, "f4"), True, False, True)
    np.testing.assert_allclose(ours.echo[PICKED], echo.ravel(), atol=0.02)
    np.testing.assert_allclose(ours.noise[PICKED], noise.ravel(), atol=0.02)


def test_an_update_is_nearly_orthogonal(rng):
    values = torch.linalg.svdvals(orthogonalised(torch.from_numpy(normal(rng, 60, 20) * np.geomspace(1, 30, 20))))
    assert 0.6 < values.min() < values.max() < 1.25


def test_training_resumes_and_exports(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(train, "ROWS", 2)
    simulate(tiny_corpus(tmp_path, rng), work := tmp_path / "work", range(1), scenes=3)
    train.train(work, 2, 1, exported(SHIPPED))
    first = exported(work / "suppressor.npz")["mixer"][0]
    train.train(work, 4, 1)
    assert torch.load(work / "checkpoint.pt")["step"] == 4
    assert 0 < np.std(exported(work / "suppressor.npz")["mixer"][0] - first) < first.std() / 10
