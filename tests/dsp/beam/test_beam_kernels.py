"""The beamformer against a plain NumPy version."""

import numpy as np
import pytest
from kit import normal

from rtaec import Config
from rtaec.dsp.beam import beamformer as stage
from rtaec.dsp.beam.covariance import accumulate, new_covariance
from rtaec.dsp.beam.weights import LEAST_LOADING, LOADING, BeamWeights, solve_weights
from rtaec.engine.running import Core
from tools.benchmarks.arrays import TROUBLES, Array, ring
from tools.paper.data import Talkers

BINS = 32


def joined(parts):
    return parts[..., 0, :] + 1j * parts[..., 1, :].astype(float)


def outer(inputs, weights):
    """(inputs, bins) -> (bins, inputs, inputs)."""
    return np.einsum("k,ik,jk->kij", weights, inputs, inputs.conj())


def plain_weights(voice, rest, reference):
    """(bins, inputs, inputs) -> (inputs, bins)."""
    unit = np.eye(voice.shape[1])
    both, wanted = (each + unit * (LOADING * each + LEAST_LOADING) for each in (voice + rest, voice))
    weights = np.linalg.solve(both, wanted[:, :, reference, None])[:, :, 0]
    voice = voice + unit * LEAST_LOADING
    passed = np.einsum("ki,kij,kj->k", weights.conj(), voice, weights).real
    return weights.T * np.sqrt(voice[:, reference, reference].real / passed)


def weights_for(voices, rests, reference=0):
    """The kernels' and the plain ones, from frames (frames, inputs, 2, BINS) of each kind."""
    size, shares = voices.shape[1], np.linspace(0.5, 1, BINS, dtype="f4")
    ours, plain = [new_covariance(size, BINS) for _ in "vr"], [0, 0]
    for kind, frames in enumerate((voices, rests)):
        for frame in frames:
            accumulate(ours[kind], 0.9, frame, shares)
            plain[kind] = 0.9 * plain[kind] + outer(joined(frame), shares)
    solve_weights(weights := BeamWeights(size, BINS), *ours, reference)
    return joined(weights.values), plain_weights(*plain, reference)


@pytest.mark.parametrize(("size", "reference"), [(2, 0), (5, 2), (12, 7)])
def test_weights(rng, size, reference):
    np.testing.assert_allclose(*weights_for(*normal(rng, 2, 20, size, 2, BINS), reference), atol=1e-4)


@pytest.mark.parametrize("level", [0, 1e-9, 1, 1e7])
def test_equal_and_silent_inputs_pass_as_they_are(rng, level):
    gains = np.float32([1, 1, 0, -1, 1e-3, 0, 1, 1])
    weights, _ = weights_for(*(level * normal(rng, 2, 20, 1, 2, BINS) * gains[:, None, None]))
    np.testing.assert_allclose(gains @ weights, 1, atol=0.01)


def test_one_source_is_kept_and_another_nulled(rng):
    ways = np.float32([[1, 0.5, -1], [1, -1, 0.3]])
    weights, _ = weights_for(*(normal(rng, 2, 20, 1, 2, BINS) * ways[:, None, :, None, None]))
    np.testing.assert_allclose(ways @ weights, np.outer([1, 0], np.ones(BINS)), atol=0.01)


def test_the_whole_stage(rng):
    """A block is one hop here, so every frame and mask can be read."""
    mic, far_end, _ = Array(rng, ring(3)).scene(Talkers(None), TROUBLES["fan"], 5)
    core = Core(16000, 1, 3, None, Config(beamform=True, block=256), None)
    (state,), voice, rest = core.engine.default[0].beamformer, 0, 0
    inputs, weights, shares = np.zeros((2, 12, 256)), np.eye(12)[:, :1], []
    for number, at in enumerate(range(0, len(mic) - 256, 256)):
        core.process(mic[at : at + 256].astype("f4"), far_end[at : at + 256, None].astype("f4"))
        newest = np.stack([joined(intake.framing.spectra)[:, :-1] for intake in state.intakes], 1)
        inputs, mask = np.concatenate([newest, inputs[:, :-3]], 1), state.mask.values.astype(float)
        share = (1 - state.keep) / np.linalg.norm(inputs[0], axis=0)
        voice = state.keep * voice + outer(inputs[0], share * (mask**2 + stage.LEAST_VOICE))
        rest = state.keep * rest + outer(inputs[0], share * stage.REST_WEIGHT * (1 - mask) ** 2)
        weights = weights if number % state.mask.front_end.every else plain_weights(voice, rest, 0)
        beam = (weights.conj() * inputs).sum(1)
        beam += mask**stage.SURE_EXPONENT * (newest[:, 0] - beam)
        beam[0] *= np.minimum(1, stage.LARGEST_RISE**0.5 * abs(newest[0, 0] / beam[0]))
        assert np.linalg.norm(joined(state.spectra)[:, :-1] - beam) < 0.01 * np.linalg.norm(newest[:, 0])
        shares.append(np.linalg.norm(beam[0]) / np.linalg.norm(newest[0, 0]))
    assert np.median(shares) < 0.9
