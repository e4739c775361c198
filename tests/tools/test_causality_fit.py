"""The command that fits the verdict on cause, on a tiny corpus."""

import ast
import sys

import numpy as np
from kit import tiny_corpus

from rtaec.dsp.delay.causality import WEIGHTS
from tools.causality.__main__ import main, regress


def test_the_regression_finds_known_weights():
    rng, weights = np.random.default_rng(0), np.array([2.0, -0.1, 0.0])
    cues = rng.standard_normal((20000, 3)) * [1, 10, 1]
    truths = np.where(rng.logistic(size=len(cues)) < cues @ weights, 1, -1)
    np.testing.assert_allclose(regress(cues * truths[:, None], np.ones(len(cues))), weights, rtol=0.1, atol=0.08)


def test_a_short_fit_agrees_that_a_room_rings_after_its_source(tmp_path, monkeypatch, capsys):
    corpus = tiny_corpus(tmp_path, np.random.default_rng(0))
    monkeypatch.setattr(sys, "argv", ["causality", str(corpus), "--calls", "12"])
    main()
    weights = ast.literal_eval(capsys.readouterr().out.splitlines()[0].removeprefix("WEIGHTS = "))
    assert len(weights) == len(WEIGHTS) and weights[0] > 0
