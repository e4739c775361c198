"""The `paper` preset against a transcription of the paper, and against ground truth."""

import dataclasses

import numpy as np
import pytest
from kit import level_db, run
from reference import algorithm_1

from rtaec import Config
from rtaec.bank.file import write_bank
from rtaec.evaluation.measures import mismatch_db
from rtaec.evaluation.scenes import echo_of

SMALL = Config.load("paper", block=64, neighbours=12, search="exhaustive")


def responses(rng, count, loudspeakers):
    """Near a space of six dimensions, as a room's are near a manifold."""
    basis = rng.standard_normal((6, loudspeakers, 64)) * np.exp(-np.arange(64) / 20)
    return 0.02 * (
        np.tensordot(rng.standard_normal((count, 6)), basis, 1) + 0.1 * rng.standard_normal((count, *basis.shape[1:]))
    )


def signals(rng, paths, blocks=40):
    far_end = rng.standard_normal((64 * blocks, len(paths))) + rng.standard_normal((64 * blocks, 1))
    return echo_of(far_end, paths) + 0.02 * rng.standard_normal(len(far_end)), far_end


def test_the_preset_has_the_published_constants():
    config = Config.load("paper")
    assert (config.block, config.tail_ms, config.transition, config.neighbours) == (512, None, 0.9999, 80)
    assert (config.weight_smoothing, config.noise_smoothing, config.prior_scale) == (0.9, 0.5, 5)
    assert (config.uncertainty, config.uncertainty_with_bank) == (0.01, 0.1)


@pytest.mark.parametrize("loudspeakers", [1, 2, 3])
@pytest.mark.parametrize("smoothing", [0.9, 0.0], ids=["general loops", "closed forms"])
def test_the_kalman_filter_is_the_papers(rng, loudspeakers, smoothing):
    config = dataclasses.replace(SMALL, weight_smoothing=smoothing, transition=0.99)
    mic, far_end = signals(rng, responses(rng, 1, loudspeakers)[0])
    expected, _ = algorithm_1(mic, far_end, config)
    assert level_db(run(mic, far_end, config=config)[0] - expected) < level_db(expected) - 70


@pytest.mark.parametrize("distance", ["kalman", "euclidean"])
@pytest.mark.parametrize("projection", ["soft", "hard"])
def test_kf_asp_is_the_papers(rng, tmp_path, distance, projection):
    config = dataclasses.replace(SMALL, distance=distance, projection=projection)
    paths, *bank = responses(rng, 200, 2)
    write_bank(tmp_path / "bank.npz", np.array(bank), 16000, "test")
    mic, far_end = signals(rng, paths)
    expected, _ = algorithm_1(mic, far_end, config, np.array(bank))
    out, _ = run(mic, far_end, bank=tmp_path / "bank.npz", config=config)
    assert level_db(out - expected) < level_db(expected) - 50
    assert level_db(out - algorithm_1(mic, far_end, config)[0]) > level_db(expected) - 20


def test_a_bank_of_duplicates_and_dependent_entries_still_converges(rng, tmp_path):
    a, b, c = responses(rng, 3, 2)
    write_bank(tmp_path / "bank.npz", np.array([a, a, a, b, b, (a + b) / 2, c, 2 * c - a, 0 * a]), 16000, "test")
    paths = 0.5 * a + 0.3 * b + 0.2 * c
    mic, far_end = signals(rng, paths)
    out, _ = run(mic, far_end, bank=tmp_path / "bank.npz", config=dataclasses.replace(SMALL, projection="hard"))
    assert level_db(out[-640:]) < level_db(0.02) + 1


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_the_impulse_response_is_found_across_partitions(rng, method):
    paths = rng.standard_normal((2, 300)) * np.exp(-np.arange(300) / 80) / 10
    mic, far_end = signals(rng, paths, 600)
    _, canceller = run(mic, far_end, config=Config(method=method, block=64, tail_ms=20, delay_ms=0))
    assert canceller.response_delay == 0
    assert mismatch_db(paths, canceller.impulse_response[0][:, :300]) < -20
