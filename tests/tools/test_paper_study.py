"""A small version of tools/paper/reproduce.py, asserting the paper's orderings."""

import numpy as np
import pytest

from rtaec.bank.named import find_bank
from tools.paper.data import EXPERIMENTS, PUBLISHED, Talkers, true_paths
from tools.paper.experiments import (
    BASELINE,
    EUCLIDEAN,
    HARD,
    ORACLE_GT,
    ORACLE_NN,
    PRIOR,
    SOFT,
    during,
    estimators,
    run_experiment,
)
from tools.paper.reproduce import plot_experiments, plot_subspaces, tables
from tools.paper.subspaces import subspace_study


@pytest.fixture(scope="module")
def curves():
    rng = np.random.default_rng(0)
    return subspace_study(find_bank("paper-room"), np.stack([true_paths(rng) for _ in range(40)]), 100, lambda _: None)


@pytest.fixture(scope="module")
def results():
    bank, configs = find_bank("paper-room"), estimators(search="shortlist")
    return {e.title: run_experiment(e, bank, Talkers(None), 5, configs, lambda _: None) for e in EXPERIMENTS[:3]}


def test_the_subspace_models_are_in_the_papers_order_and_near_its_values(curves):
    assert curves["oracle"][0] < curves["KNN"][39] < curves["mixture of 40"][50] < curves["global PCA"][50]
    for name, values in curves.items():
        assert values == pytest.approx({d: PUBLISHED[name][d] for d in values}, abs=1)


def test_the_experiments_are_in_the_papers_order(results):
    def erle(title, name, start, stop):
        return np.median(during(results[title][name][:, 0], start, stop))

    for title in results:
        assert erle(title, SOFT, 0.5, 2) > erle(title, BASELINE, 0.5, 2) + 1
        assert erle(title, ORACLE_GT, 8, 10) - 6 < erle(title, SOFT, 8, 10) > erle(title, ORACLE_NN, 8, 10)
        assert erle(title, PRIOR, 0, 10) > erle(title, SOFT, 0, 10)
    assert erle("white noise", SOFT, 8, 10) > max(erle("white noise", name, 8, 10) for name in (HARD, EUCLIDEAN))
    mismatch = {name: np.median(trials[:, 1, -1]) for name, trials in results["conference"].items()}
    assert mismatch[SOFT] < mismatch[BASELINE] - 2


def test_the_plots_and_the_table_are_written(curves, results, tmp_path):
    plot_subspaces(curves, tmp_path / "a.png")
    plot_experiments(results, tmp_path / "b.png")
    assert min(path.stat().st_size for path in tmp_path.iterdir()) > 10_000
    assert tables(curves, results).count(f"| {SOFT} |") == 3
