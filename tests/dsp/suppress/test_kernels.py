"""The suppressor's kernels against plain NumPy, and its weights' file."""

import numpy as np
import pytest
from hypothesis import given, settings
from kit import RATE, ROOT, normal, seeds
from scipy.special import expit

from rtaec import RtaecError
from rtaec.dsp.maths.layers import CEILING
from rtaec.dsp.suppress import envelope_delay, framing, gains, network, scales, spectra, terms, treble
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.scales import BINS, COARSE, FINE
from rtaec.engine.weights import read_model
from rtaec.jit.state import zeros

PATH = ROOT / "models" / "suppressor.npz"
MODEL = read_model(PATH)


def plain_network(frames):
    def dense(name, inputs):
        return MODEL[f"{name}.scales"] * (MODEL[f"{name}.weights"] @ inputs) + MODEL[f"{name}.biases"]

    hidden = cell = np.zeros(len(MODEL["gates.biases"]) // 4)
    for features in frames.astype(float):
        entered = dense("entry", features).clip(0, CEILING)
        take, keep, fresh, show = np.split(dense("gates", np.r_[entered, hidden]), 4)
        cell = expit(keep) * cell + expit(take) * np.tanh(fresh)
        hidden = expit(show) * np.tanh(cell)
        mixed = dense("mixer", np.r_[entered, hidden]).clip(0, CEILING)
        yield dense("echo_head", mixed), dense("noise_head", mixed)


@settings(max_examples=10)
@given(seeds)
def test_the_network_and_its_gains(seed):
    rng = np.random.default_rng(seed)
    frames, state = normal(rng, 30, FEATURES) / 4, network.Network(network.Weights(MODEL))
    for features, (echo, noise) in zip(frames, plain_network(frames), strict=True):
        network.infer(state, features)
        network.infer_noise(state)
        np.testing.assert_allclose(state.echo[: len(echo)], echo, atol=0.03)
        np.testing.assert_allclose(state.noise[: len(noise)], noise, atol=0.03)
    result, values, error = gains.Gains(769, 0.016, True), normal(rng, spectra.TERMS, BINS), np.ones(BINS, "f4")
    gains.set_strengths(result, 2.0, 0.5)
    result.talk = 0.8
    gains.take_outputs(result, state)
    gains.make_gains(result, state.weights, values, error, True, True, True)
    gains.make_noise_gains(result, values, error, 0.1, against_noise := zeros(769))

    def shared(name, inputs):
        return (MODEL[f"{name}.scales"] * (MODEL[f"{name}.weights"] @ inputs).T + MODEL[f"{name}.biases"]).T

    biases = state.echo[FINE + spectra.TERMS * COARSE : network.SOUND].reshape(-1, COARSE) @ scales.triangles(COARSE)
    own = shared("bin_heads", (shared("bin_layer", values) + biases).clip(0))
    for ours, outputs, used, shift, least in (
        (result.echo, state.echo, values, own[0] - np.log(2), 0),
        (against_noise, state.noise, values[-spectra.NOISE_TERMS :], own[1], 0.1),
    ):  # fmt: skip
        weights = outputs[FINE : FINE + len(used) * COARSE].reshape(-1, COARSE) @ scales.triangles(COARSE)
        logits = outputs[:FINE] @ scales.triangles(FINE) + (weights * used).sum(0)
        expected = (gains.HEADROOM * expit(logits + shift)).clip(least, 1)
        if ours is result.echo:
            odds = gains.WIENER_LEEWAY * 2 ** (values[spectra.WIENER] / terms.RATIO_SCALE - 1)
            expected *= (odds / (1 + odds)) ** gains.WIENER_SHARE
            expected **= 1 - 0.5 * 0.8
        np.testing.assert_allclose(ours[:BINS], expected, atol=1e-3)
        np.testing.assert_allclose(ours[BINS:], expected[-treble.TOP_BINS :].mean(), atol=1e-3)


@pytest.mark.parametrize("bands", [FINE, COARSE])
def test_pooling(rng, bands):
    powers, out, shares = normal(rng, 8, BINS), zeros(8, bands), scales.triangles(bands)
    scales.pool(scales.pooling(bands), powers, out)
    np.testing.assert_allclose(out, powers @ shares.T / shares.sum(1), atol=1e-5)
    np.testing.assert_allclose(shares.sum(0), 1, atol=1e-6)


def test_terms(rng):
    powers, state = np.exp(2 * normal(rng, spectra.POWER_ROWS, BINS)), terms.Terms(0.016)
    error, noise, residual, voice = powers[[spectra.ERROR, spectra.NOISE, spectra.RESIDUAL, spectra.VOICE]]
    state.recent[:] = 2
    terms.make_terms(state, powers, 1.0)
    wanted = state.keep * voice + (1 - state.keep) * (error - terms.MARGIN * residual).clip(0) + noise
    excess = terms.RATIO_SCALE * np.log2(error / (residual + noise))
    logs = np.pad(np.log2(error), terms.RIPPLE_REACH, "reflect")
    for row, expected in {
        spectra.WIENER: terms.RATIO_SCALE * np.log2(wanted / terms.MARGIN / residual),
        spectra.EXCESS: excess,
        spectra.AROUND: np.convolve(np.pad(excess, 2, "reflect"), [0.25, 0.25, 0, 0.25, 0.25], "valid"),
        spectra.RISE: terms.RATIO_SCALE * np.log2(error / 2),
        spectra.RIPPLE: terms.RIPPLE_SCALE * (np.log2(error) - np.convolve(logs, np.full(9, 1 / 9), "valid")),
    }.items():
        np.testing.assert_allclose(state.values[row], expected.clip(-spectra.LIMIT, spectra.LIMIT), atol=1e-4)


@pytest.mark.parametrize(("block", "rate"), [(512, 16000), (160, 16000), (32, 8000), (512, 44100), (480, 48000)])
def test_frames_join_up_again_one_hop_late(rng, block, rate):
    hop, signal = framing.choose_hop(block, rate, True), normal(rng, 12, 1, block)
    state, out = framing.Framing(1, block, hop, rate), zeros(12, block)
    for given_block, joined in zip(signal, out, strict=True):
        framing.analyse(state, given_block)
        framing.synthesise(state, joined)
    np.testing.assert_allclose(out.ravel()[hop:], signal.ravel()[:-hop], atol=1e-4)


@pytest.mark.parametrize("related", [True, False])
def test_envelopes_give_the_delay_only_of_related_signals(rng, related):
    far, state = np.exp(normal(rng, 300, COARSE)), envelope_delay.EnvelopeDelay(RATE // 256, 0.016)
    for played, heard in zip(far, np.roll(far, 23, 0) if related else rng.permutation(far), strict=True):
        envelope_delay.compare_envelopes(state, heard * np.exp(normal(rng, COARSE) / 2), 1.0, played, 1.0)
    assert (state.lag == 23 and state.likeness.max() > 0.7) if related else state.likeness.max() < 0.15


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rtaec_model_version": 1}, "needs 2"),
        ({"features_version": 0}, "features_version"),
        ({"gates.weights": MODEL["gates.weights"][:, :-2]}, "do not fit"),
        ({"entry.scales": MODEL["entry.scales"] * np.nan}, "do not fit"),
        ({"mixer.biases": np.array([{}])}, "damaged"),
        (slice(0, 9000), "damaged"),
        (slice(0, 0), "damaged"),
        (None, "missing"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, change, words):
    if isinstance(change, dict):
        np.savez(tmp_path / "weights.npz", **MODEL | change)
    elif change is not None:
        (tmp_path / "weights.npz").write_bytes(PATH.read_bytes()[change])
    with pytest.raises(RtaecError, match=f"{words}.*reinstall"):
        read_model(tmp_path / "weights.npz")
    assert PATH.stat().st_size < 2e6
