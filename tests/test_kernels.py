"""Single kernels against plain NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import level_db
from reference import affine_projection, unpack_hermitian, unpack_weights

from rtaec.bank.links import find_links
from rtaec.dsp import compiler, far_end, fft, history, kalman, likelihood, projection, responses, search
from rtaec.dsp.algebra import gram_rows, solve
from rtaec.dsp.state import zeros
from rtaec.dsp.step import stream
from rtaec.evaluation.scenes import echo_of

seeds = st.integers(0, 2**32 - 1)


def normal(rng, *shape):
    return rng.standard_normal(shape).astype(np.float32)


def test_kernels_release_the_gil_are_cached_and_cannot_allocate():
    assert stream.targetoptions["nogil"] and stream.stats.cache_path

    def allocates():
        return np.zeros(3).sum()

    with pytest.raises(numba.NumbaError):
        numba.njit(**compiler.OPTIONS)(allocates)()


def test_a_cached_kernel_expires_with_a_callee_in_another_file(tmp_path, monkeypatch):
    (folder := tmp_path / "rtaec" / "dsp").mkdir(parents=True)
    (folder / "caller.py").write_text("from rtaec.dsp.callee import f\n")
    monkeypatch.setattr(compiler, "_ROOT", tmp_path)
    stamps = set()
    for body in ("f = 1", "f = 2"):
        (folder / "callee.py").write_text(body)
        compiler._fingerprint.cache_clear()
        stamps.add(compiler._fingerprint(folder / "caller.py"))
    assert len(stamps) == 2


def test_state_refuses_an_array_that_kernels_would_misread():
    with pytest.raises(TypeError, match="contiguous"):
        fft.Fft(8, 1).time = np.zeros((1, 8))


@given(seeds, st.integers(1, 200), st.integers(1, 5))
def test_fft(seed, half, rows):
    time, plan, spectra = (
        normal(np.random.default_rng(seed), rows, 2 * half),
        fft.Fft(2 * half, 5),
        zeros(rows, 2, half + 1),
    )
    fft.forward(plan, time, spectra)
    np.testing.assert_allclose(spectra[:, 0] + 1j * spectra[:, 1], np.fft.rfft(time), atol=1e-4)
    fft.inverse(plan, spectra, plan.time[:rows])
    np.testing.assert_allclose(plan.time[:rows], time, atol=1e-5)


@given(seeds, st.floats(16, 300))
def test_the_far_end_is_read_at_any_fraction_of_a_sample(seed, delay):
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(1024))
    signal = np.fft.irfft(spectrum * (np.arange(513) < 450)).astype(np.float32)
    far, out = far_end.FarEnd(1, 64, 1, 512), zeros(200)
    for block in signal.reshape(-1, 1, 64):
        history.push(far.history, block)
    far.delay = delay
    far_end.read_aligned(far, 0, 1024, out)
    assert level_db(out - echo_of(signal, np.ones((1, 1)), delay)[-200:]) < level_db(signal) - 35


@given(seeds, st.floats(-20, 20), st.sampled_from([-1, 1]))
def test_peak_lag(seed, lag, sign):
    spectra = normal(np.random.default_rng(seed), 1, 2, 129) * (np.arange(129) % 120 == np.arange(129))
    later, cross = sign * spectra[0], zeros(2, 129)
    responses.delay_spectrum(later, lag)
    responses.add_correlation(later, spectra[0], cross)
    correlation = np.fft.irfft(cross[0] + 1j * cross[1]).astype(np.float32)
    assert responses.peak_lag(correlation, cross, -30, 30) == pytest.approx(lag, abs=0.01)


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
    exact, quick = (search.Search(rows, find_links(rows[:, None]), 40, 1000, full) for full in (True, False))
    shared, read = [], []
    for target in manifold(np.linspace((0.2, 0.2, 0.2), (0.8, 0.7, 0.5), 60)):
        for state in (exact, quick):
            state.any_gain, state.weight[:], state.pull[:] = any_gain, weight, weight * target
            search.find_neighbours(state)
        gains = (rows @ (weight * target) / (rows**2 @ weight))[:, None] if any_gain else 1
        distances = (gains * rows - target) ** 2 @ weight
        np.testing.assert_allclose(distances[exact.nearest], np.sort(distances)[:40], atol=1e-3)
        shared.append(len(set(exact.nearest) & set(quick.nearest)) / 40)
        read.append(np.sum(quick.seen == quick.round))
    assert np.mean(shared) > 0.9
    assert np.mean(read) < 400


def adapted_filter(rng, loudspeakers):
    state, far = kalman.Kalman(loudspeakers, 16, 2, 2, 0), far_end.FarEnd(loudspeakers, 16, 2, 0)
    kalman.reset(state, np.ones(2, np.float32), 1.0)
    for _ in range(12):
        history.push(far.history, normal(rng, loudspeakers, 16) + normal(rng, 1, 16))
        far_end.advance(far, far.history.now)
        kalman.adapt(state, far, normal(rng, 2, 17), 1.0)
    return state


@pytest.mark.parametrize("loudspeakers", [1, 2, 3])
def test_the_posterior_under_a_bank_prior_is_bayes_rule(rng, loudspeakers):
    steady, state = adapted_filter(rng, loudspeakers), likelihood.Likelihood(2, loudspeakers, 16, 0.001)
    mean, out, eye = normal(rng, 2, loudspeakers, 2, 17), zeros(2, loudspeakers, 2, 17), np.eye(loudspeakers)
    state.share[:] = 0.1
    likelihood.take_data(state, steady, np.ones((2, 1), np.float32))
    likelihood.posterior(state, mean, out)
    precision = np.linalg.inv(unpack_hermitian(steady.uncertainty))
    pull = precision @ unpack_weights(steady.weights)[..., None] + unpack_weights(mean)[..., None] / 0.1
    expected = np.linalg.solve(precision - eye + eye / 0.1, pull)[..., 0]
    np.testing.assert_allclose(unpack_weights(out), expected, atol=1e-3)
