"""The denoiser's kernels against plain NumPy, and its weights' file."""

import numpy as np
import pytest
from hypothesis import given, settings
from kit import ROOT, normal, seeds
from scipy.special import expit

from rtaec import RtaecError
from rtaec.dsp.denoise import features, network, scale
from rtaec.dsp.denoise.scale import BAND_POINTS, BANDS, POINTS
from rtaec.dsp.maths import layers
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import LIMIT
from rtaec.engine.weights import DENOISER, read_model, shipped_denoiser
from rtaec.jit.state import zeros

MODEL = read_model(ROOT / "models" / "denoiser.npz", DENOISER)
WIDTHS = np.concatenate([np.full(count, width) for count, width in scale.RUNS])


def dense(name, inputs):
    return inputs @ MODEL[f"{name}.weights"].T * MODEL[f"{name}.scales"] + MODEL[f"{name}.biases"]


def rectified(sums):
    return sums.clip(0, layers.CEILING)


def lstm(name, inputs, hidden, cell):
    take, keep, fresh, show = np.split(dense(name, np.concatenate([inputs, hidden], -1)), 4, -1)
    cell = expit(keep) * cell + expit(take) * np.tanh(fresh)
    return expit(show) * np.tanh(cell), cell


def plain_logits(frames):
    whole, band = np.zeros((2, network.WHOLE_CELLS)), np.zeros((2, BANDS, network.BAND_CELLS))
    for points, frame in frames:
        padded = np.pad(points.astype(float), ((0, 0), (network.CONTEXT, network.CONTEXT)))
        seen = np.stack([padded[:, b * BAND_POINTS :][:, : network.SEEN].ravel() for b in range(BANDS)])
        entered = rectified(dense("entry", seen) + MODEL["places"])
        whole = lstm("whole", np.r_[rectified(dense("gather", entered.ravel())), frame], *whole)
        joined = np.c_[entered, rectified(dense("spread", whole[0])).reshape(BANDS, -1)]
        band = lstm("band", joined, *band)
        head = dense("head", rectified(dense("mixer", np.c_[joined, band[0]])))
        rows = head.reshape(BANDS, -1, BAND_POINTS).swapaxes(0, 1).reshape(-1, POINTS)
        yield rows[0] + (rows[1:] * points[features.CONTRAST :]).sum(0)


@settings(max_examples=10)
@given(seeds)
def test_a_layer_is_exact_with_the_largest_weights_and_inputs(seed):
    rng, outputs = np.random.default_rng(seed), 100
    weights = rng.integers(-128, 128, (outputs, layers.MOST_INPUTS), np.int8)
    weights[[0, 17, 32, 48]], weights[[1, 16, 33, 49]] = 127, -128
    inputs = rng.integers(-1000, layers.CEILING * layers.UNIT, layers.MOST_INPUTS, np.int16)
    arrays = {"a.weights": weights, "a.scales": np.full(outputs, layers.UNIT, "f4"), "a.biases": zeros(outputs)}
    layer = layers.Layer(arrays, "a")
    layers.dense(layer, inputs, out := zeros(len(layer.biases)))
    np.testing.assert_array_equal(out[:outputs], (weights.astype(int) @ inputs).astype("f4"))


@settings(max_examples=10)
@given(seeds)
def test_the_network(seed):
    rng, seen, state = (
        np.random.default_rng(seed),
        features.Features(0.016),
        network.DenoiserNetwork(shipped_denoiser()),
    )
    frames = [(normal(rng, *seen.points.shape) / 4, normal(rng, len(seen.frame)) / 4) for _ in range(12)]
    for (seen.points[:], seen.frame[:]), logits in zip(frames, plain_logits(frames), strict=True):
        network.judge_points(state, seen)
        np.testing.assert_allclose(expit(state.logits), expit(logits), atol=0.02)


def test_points_are_means_of_bins_and_spread_back_over_them(rng):
    bins, points, spread = normal(rng, BINS), zeros(POINTS), zeros(BINS)
    scale.pool_bins(bins, points)
    scale.spread_points(points, spread)
    np.testing.assert_allclose(points, np.add.reduceat(bins, np.cumsum(WIDTHS) - WIDTHS) / WIDTHS, atol=1e-6)
    np.testing.assert_array_equal(spread, np.repeat(points, WIDTHS))


@settings(max_examples=10)
@given(seeds)
def test_the_features_are_bounded_and_do_not_depend_on_the_level(seed):
    rng, loud, soft = np.random.default_rng(seed), features.Features(0.016), features.Features(0.016)
    for _ in range(60):
        power = np.float32(10 ** rng.uniform(-2, 2) * rng.exponential(size=BINS))
        assert features.describe_frame(loud, power) and features.describe_frame(soft, power * np.float32(2**-20))
    assert 0.5 < np.abs(loud.points).max() <= LIMIT
    np.testing.assert_allclose(soft.points, loud.points, atol=0.01)
    np.testing.assert_allclose(soft.frame, loud.frame, atol=0.01)


@pytest.mark.parametrize(
    ("change", "word"), [({"places": zeros(3)}, "do not fit"), ({"rtaec_denoiser_version": 9}, "version 9")]
)
def test_weights_of_another_network_are_refused(tmp_path, change, word):
    np.savez(tmp_path / "other.npz", **MODEL | change)
    with pytest.raises(RtaecError, match=word):
        read_model(tmp_path / "other.npz", DENOISER)
