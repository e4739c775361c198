"""FFTs, correlation and small solves against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import normal, seeds

from rtaec.dsp.maths import correlation, fft
from rtaec.dsp.maths.algebra import gram_rows, solve
from rtaec.jit.state import zeros


@given(seeds, st.integers(1, 70).map(lambda rows: 16 * rows), st.integers(1, 5))
def test_fft(seed, half, rows):
    time, plan, spectra = (
        normal(np.random.default_rng(seed), rows, 2 * half),
        fft.Fft(2 * half, 5),
        zeros(rows, 2, half + 1),
    )
    fft.forward(plan, time, spectra)
    np.testing.assert_allclose(spectra[:, 0] + 1j * spectra[:, 1], np.fft.rfft(time), atol=2e-4)
    fft.inverse(plan, spectra, plan.time[:rows])
    np.testing.assert_allclose(plan.time[:rows], time, atol=1e-5)


@given(seeds, st.floats(-20, 20), st.sampled_from([-1, 1]))
def test_peak_lag(seed, lag, sign):
    spectra = normal(np.random.default_rng(seed), 1, 2, 129) * (np.arange(129) % 120 == np.arange(129))
    later, cross = (sign * spectra[0]).astype(np.float32), zeros(2, 129)
    correlation.delay_spectrum(later, lag)
    correlation.add_correlation(later, spectra[0], cross)
    lags = np.fft.irfft(cross[0] + 1j * cross[1]).astype(np.float32)
    assert correlation.peak_lag(lags, cross, -30, 30) == pytest.approx(lag, abs=0.01)


@given(seeds, st.integers(1, 30))
def test_solve(seed, size):
    rng = np.random.default_rng(seed)
    rows, values = rng.standard_normal((size, 2 * size + 3)), rng.standard_normal(size)
    expected = np.linalg.solve(rows @ rows.T, values)
    solve(np.tril(rows @ rows.T), values, 0.0)
    np.testing.assert_allclose(values, expected, atol=1e-8)


def test_gram_rows(rng):
    tile, rows, out = normal(rng, 4, 77), normal(rng, 6, 77), np.zeros((4, 6))
    gram_rows(tile, rows, out)
    np.testing.assert_allclose(out, tile @ rows.T, atol=1e-4)
