"""Revising the prior, against the inverse of P."""

import numpy as np
import pytest
from kit import normal

from rtaec.dsp.kalman.precision import new_tile, observe_zero


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_precision_is_added_to_the_inverse_of_p(rng, count):
    roots, weights = normal(rng, 33, count, count) + 1j * normal(rng, 33, count, count), normal(rng, count, 2, 33)
    before, precision = roots @ roots.conj().swapaxes(1, 2) + np.eye(count), np.abs(normal(rng, 33))
    after = np.linalg.inv(np.linalg.inv(before) + precision[:, None, None] * np.eye(count))
    expected = (after @ np.linalg.solve(before, (weights[:, 0] + 1j * weights[:, 1]).T[..., None]))[..., 0].T

    def packed(matrices):
        return np.ascontiguousarray((np.triu(matrices.real) - np.tril(matrices.imag, -1)).transpose(1, 2, 0), "f4")

    observe_zero(weights, uncertainty := packed(before), precision, new_tile(count))
    np.testing.assert_allclose(uncertainty, packed(after), atol=1e-4)
    np.testing.assert_allclose(weights[:, 0] + 1j * weights[:, 1], expected, atol=1e-4)
