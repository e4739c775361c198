"""Revising the prior, against the inverse of P."""

import numpy as np
import pytest
from kit import normal
from reference import unpack_hermitian

from rtaec.dsp.kalman.precision import change_prior, new_tile


def packed(matrices):
    return np.ascontiguousarray((np.triu(matrices.real) - np.tril(matrices.imag, -1)).transpose(1, 2, 0), "f4")


def covariances(rng, count):
    roots = normal(rng, 33, count, count) + 1j * normal(rng, 33, count, count)
    return roots @ roots.conj().swapaxes(1, 2) + np.eye(count)


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_a_narrower_prior_adds_its_precision_to_the_inverse_of_p(rng, count):
    before, weights, old, new = (
        covariances(rng, count),
        normal(rng, count, 2, 33),
        np.float32([50, 80]),
        np.float32([1, 3]),
    )
    precision = np.repeat(1 / new - 1 / old, [16, 17])
    after = np.linalg.inv(np.linalg.inv(before) + precision[:, None, None] * np.eye(count))
    expected = (after @ np.linalg.solve(before, (weights[:, 0] + 1j * weights[:, 1]).T[..., None]))[..., 0].T
    change_prior(weights, uncertainty := packed(before), old, new, new_tile(count))
    np.testing.assert_allclose(uncertainty, packed(after), atol=1e-4)
    np.testing.assert_allclose(weights[:, 0] + 1j * weights[:, 1], expected, atol=1e-4)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_wider_prior_raises_p_but_never_one_that_is_beyond_it(rng, count):
    before, weights = covariances(rng, count), normal(rng, count, 2, 33)
    change_prior(
        weights, uncertainty := packed(before), np.float32([200, 0.1]), np.float32([400, 0.2]), new_tile(count)
    )
    opened = np.linalg.inv(np.linalg.inv(before[:16]) - np.eye(count) / 400)
    np.testing.assert_allclose(unpack_hermitian(uncertainty), np.concatenate([opened, before[16:]]), atol=1e-4)
