"""The paper's subspace study: how well each model of the bank represents responses that it does not hold."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2

from rtaec.bank.file import Bank
from rtaec.dsp.subspace.neighbours import NeighbourSearch, find_neighbours
from rtaec.dsp.subspace.projection import Subspace, project, set_members
from rtaec.evaluation.measures import mismatch_db
from tools.paper.data import PUBLISHED, TAPS

CLUSTERS = 40

Curves = dict[str, dict[int, float]]


def _mismatches(tests: NDArray[Any], estimates: NDArray[Any]) -> NDArray[Any]:
    return np.array(
        [mismatch_db(true, estimate.reshape(-1, TAPS)) for true, estimate in zip(tests, estimates, strict=True)]
    )


def _pca(training: NDArray[Any], tests: NDArray[Any], dimensions: Sequence[int]) -> NDArray[Any]:
    """(dimensions, tests). Beyond the training set's rank, the basis is an arbitrary completion."""
    offset = training.mean(0)
    basis = np.linalg.eigh((training - offset).T @ (training - offset))[1][:, ::-1]
    coordinates = (tests[:, :, :TAPS].reshape(len(tests), -1) - offset) @ basis
    return np.array([_mismatches(tests, offset + coordinates[:, :d] @ basis[:, :d].T) for d in dimensions])


def _knn(bank: Bank, tests: NDArray[Any], dimension: int) -> float:
    """With the product's own search and projection."""
    rows = bank.rirs.reshape(len(bank.rirs), -1)
    search, subspace = NeighbourSearch(rows, bank.links, dimension + 1, 0, True), Subspace(rows, dimension + 1)
    search.weight[:] = 1
    estimates = tests[:, :, :TAPS].reshape(len(tests), -1).copy()
    for taps in estimates:
        search.pull[:] = taps
        find_neighbours(search)
        set_members(subspace, search.nearest)
        project(subspace, taps)
    return float(_mismatches(tests, estimates).mean())


def subspace_study(bank: Bank, tests: NDArray[Any], largest: int, advance: Callable[[float], None]) -> Curves:
    """Mean mismatch at the paper's dimensions up to `largest`. Calls `advance` with shares that sum to 1."""
    training = bank.rirs.reshape(len(bank.rirs), -1).astype(float)
    wanted = {name: [d for d in values if d <= largest] for name, values in PUBLISHED.items()}
    labels, mixture = kmeans2(training, CLUSTERS, iter=20, minit="++", seed=0)[1], []
    for cluster in np.unique(labels):
        mixture.append(_pca(training[labels == cluster], tests, wanted["mixture of 40"]))
        advance(0.5 / CLUSTERS)
    knn = []
    for dimension in wanted["KNN"]:
        knn.append(_knn(bank, tests, dimension))
        advance(0.5 / len(wanted["KNN"]))
    values: dict[str, Any] = {
        "global PCA": _pca(training, tests, wanted["global PCA"]).mean(1),
        "mixture of 40": np.min(mixture, 0).mean(1),
        "KNN": knn,
        "oracle": [_mismatches(tests, tests[:, :, :TAPS]).mean()] * len(wanted["oracle"]),
    }
    return {name: dict(zip(wanted[name], map(float, values[name]), strict=True)) for name in wanted}
