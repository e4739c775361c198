"""The search, the projection and the posterior against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import normal, seeds
from reference import affine_projection, unpack_hermitian, unpack_weights

from rtaec.bank.links import find_links
from rtaec.dsp.delay import line
from rtaec.dsp.kalman import filter as kalman
from rtaec.dsp.maths import history
from rtaec.dsp.subspace import likelihood, neighbours, projection
from rtaec.jit.state import zeros


@given(seeds, st.integers(1, 8))
def test_projection_with_changing_duplicate_and_dependent_members(seed, size):
    rng = np.random.default_rng(seed)
    rows = normal(rng, 12, 40)
    rows[1], rows[2] = rows[0], (rows[3] + rows[4]) / 2
    subspace = projection.Subspace(rows, size)
    for _ in range(4):
        members, taps = rng.choice(12, size, replace=False), normal(rng, 40)
        hull = np.unique(rows[members].astype(float), axis=0)
        hull = hull[[not np.array_equal(row, rows[2]) for row in hull]] if {2, 3, 4} <= set(members) else hull
        expected = affine_projection(taps, hull)
        projection.set_members(subspace, members)
        projection.project(subspace, taps)
        np.testing.assert_allclose(taps, expected, atol=1e-3)


def manifold(positions):
    return np.cos(positions @ np.random.default_rng(1).normal(0, 3, (3, 64)) + np.arange(64)).astype(np.float32)


@pytest.mark.parametrize("any_gain", [False, True])
def test_the_exhaustive_search_is_exact_and_the_shortlist_follows_it(rng, any_gain):
    rows, weight = manifold(rng.random((6000, 3))), rng.uniform(0.5, 2, 64)
    exact, quick = (
        neighbours.NeighbourSearch(rows, find_links(rows[:, None]), 40, 1000, full) for full in (True, False)
    )
    shared, read = [], []
    for target in manifold(np.linspace((0.2, 0.2, 0.2), (0.8, 0.7, 0.5), 60)):
        for state in (exact, quick):
            state.any_gain, state.weight[:], state.pull[:] = any_gain, weight, weight * target
            neighbours.find_neighbours(state)
        gains = (rows @ (weight * target) / (rows**2 @ weight))[:, None] if any_gain else 1
        distances = (gains * rows - target) ** 2 @ weight
        np.testing.assert_allclose(distances[exact.nearest], np.sort(distances)[:40], atol=1e-3)
        shared.append(len(set(exact.nearest) & set(quick.nearest)) / 40)
        read.append(np.sum(quick.seen == quick.round))
    assert np.mean(shared) > 0.9
    assert np.mean(read) < 400


def adapted_filter(rng, loudspeakers):
    state, far = kalman.Kalman(loudspeakers, 16, 2, 2, 0), line.DelayLine(loudspeakers, 16, 2, 0)
    kalman.reset(state, np.ones(2, np.float32), 1.0)
    for _ in range(12):
        history.push(far.history, normal(rng, loudspeakers, 16) + normal(rng, 1, 16))
        line.advance(far, far.history.now)
        kalman.adapt(state, far, normal(rng, 2, 17), 1.0)
    return state


@pytest.mark.parametrize("loudspeakers", [1, 2, 3])
def test_the_posterior_under_a_bank_prior_is_bayes_rule(rng, loudspeakers):
    steady, state = adapted_filter(rng, loudspeakers), likelihood.Likelihood(2, loudspeakers, 16)
    mean, out, eye = normal(rng, 2, loudspeakers, 2, 17), zeros(2, loudspeakers, 2, 17), np.eye(loudspeakers)
    state.share[:] = 0.1
    likelihood.take_data(state, steady, np.ones((2, 1), np.float32))
    likelihood.posterior(state, mean, out)
    precision = np.linalg.inv(unpack_hermitian(steady.uncertainty))
    pull = precision @ unpack_weights(steady.weights)[..., None] + unpack_weights(mean)[..., None] / 0.1
    expected = np.linalg.solve(precision - eye + eye / 0.1, pull)[..., 0]
    np.testing.assert_allclose(unpack_weights(out), expected, atol=1e-3)
