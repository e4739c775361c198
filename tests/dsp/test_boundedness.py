"""What keeps the filters bounded, and the last defence behind it."""

import dataclasses

import numpy as np
import pytest
from kit import RATE, Scene, level_db
from reference import unpack_hermitian

from rtaec import EchoCanceller
from rtaec.evaluation.scenes import echo_of, noise, random_paths, speech

S = Scene(seconds=12)


def recoveries(canceller):
    return canceller._core.readings().recoveries


@pytest.mark.parametrize("gains", [(1, 1), (1, 0.4), (1, -0.3, 0.6), (1,) * 8], ids=str)
def test_headphones_on_loudspeakers_that_share_one_signal_leave_p_positive_definite(rng, gains):
    far = speech(rng, 20, 8000)[:, None] * gains
    voice = np.pad(speech(rng, 5, 8000, "user"), (0, 15 * 8000)) + noise(rng, len(far), -75)
    canceller = EchoCanceller(8000, len(gains), config={"linear": True, "block": 128, "tail_ms": 64})
    canceller.process(echo_of(far, random_paths(rng, len(gains), 8000), 200) + voice, far)
    filters = canceller._core.engine.default[0].channels[0].filters
    for _ in range(12):
        assert level_db(canceller.process(voice, far)) < level_db(voice) + 1
        for kalman in (filters.steady, filters.agile):
            assert np.linalg.eigvalsh(unpack_hermitian(kalman.uncertainty)).min() > 0
            assert np.abs(kalman.weights).max() < 1
    assert recoveries(canceller) == 0


def test_the_papers_weights_do_not_grow_where_the_far_end_does_not_excite_them(rng):
    talk = speech(rng, 30, RATE)
    far, hiss = np.stack([talk, 0.6 * np.roll(talk, 7)], 1), noise(rng, len(talk), -75)
    canceller = EchoCanceller(RATE, 2, config={"method": "published", "tail_ms": None, "transition": 0.99})
    canceller.process(echo_of(far, random_paths(rng, 2, RATE)) + hiss, far)
    start = np.abs(canceller.impulse_response).max()
    for _ in range(10):
        out = canceller.process(hiss, far)
    assert np.abs(canceller.impulse_response).max() < start and level_db(out) < level_db(hiss) + 6
    assert recoveries(canceller) == 0


SPOILT = {
    "weights": lambda engine: engine.default[0].channels[0].filters.steady.weights,
    "agile P": lambda engine: engine.default[0].channels[0].filters.agile.uncertainty,
    "features": lambda engine: engine.default[0].suppressors[0].front_end.features.powers,
    "overlap": lambda engine: engine.default[0].suppressors[0].front_end.framing.overlap,
    "paper": lambda engine: engine.paper[0].filters[0].uncertainty,
}


@pytest.mark.parametrize("part", SPOILT)
def test_a_stage_that_is_not_finite_starts_afresh_and_says_so(part):
    config = {"method": "published", "delay_ms": 30, "uncertainty": 0.1} if part == "paper" else None
    canceller, first, rest = EchoCanceller(config=config), slice(4 * RATE), slice(4 * RATE, None)
    canceller.process(S.mic[first], S.far[first])
    assert canceller.stats.warnings == ()
    SPOILT[part](canceller._core.engine)[:] = np.nan
    out = canceller.process(S.mic[rest], S.far[rest])
    figures = [value for value in dataclasses.astuple(canceller.stats) if isinstance(value, float)]
    assert np.isfinite([*out, *figures, *canceller.impulse_response.ravel()]).all()
    fresh = EchoCanceller(config=config).process(S.mic[rest], S.far[rest])
    assert level_db(out[-3 * RATE :]) < min(level_db(fresh[-3 * RATE :]) + 3, level_db(S.mic) - 6)
    assert recoveries(canceller) == 1 and "started afresh" in canceller.stats.warnings[0]


@pytest.mark.parametrize("part", ["voice", "rest", "past"])
def test_so_does_the_beamformer(part):
    canceller, mic = EchoCanceller(RATE, 1, 2, config={"beamform": True}), np.c_[S.mic, np.roll(S.mic, 1)]
    canceller.process(mic[: 4 * RATE], S.far[: 4 * RATE])
    getattr(canceller._core.engine.default[0].beamformer[0], part)[:] = np.nan
    out = canceller.process(mic[4 * RATE :], S.far[4 * RATE :])
    assert level_db(out) < level_db(S.mic) - 30 and recoveries(canceller) == 1


def test_the_voice_passes_while_the_filters_start_afresh():
    canceller = EchoCanceller(config={"linear": True})
    canceller.process(S.mic[: 4 * RATE], S.far[: 4 * RATE])
    SPOILT["weights"](canceller._core.engine)[:] = np.inf
    out = canceller.process(S.voice[:RATE], 0 * S.far[:RATE])[canceller.latency :]
    assert level_db(out - S.voice[: len(out)]) < level_db(S.voice) - 25
