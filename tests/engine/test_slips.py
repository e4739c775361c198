"""A program's own loop, whose microphone slips against the playback without a word."""

import numpy as np
import pytest
from kit import RATE, Scene, level_db

from rtaec import EchoCanceller

S = Scene(seconds=12)
S.paths = S.paths.clip(max=0.4 * np.linalg.norm(S.paths))  # a very dry echo that comes first may be a returned voice
ECHO, NUMBERS = S.echo_at(250), np.arange(12 * RATE)


def at(seconds):
    return round(seconds * RATE)


def lose(start_s, seconds):
    return np.delete(NUMBERS, slice(at(start_s), at(start_s + seconds)))


def gain(start_s, seconds):
    return np.insert(NUMBERS, at(start_s), np.zeros(at(seconds), int))


def left_db(numbers, near=0.0, piece=320, **keys):
    """The linear output's echo against the echo, as a function of a span. `numbers` are the samples that arrive."""
    canceller, echo = EchoCanceller(config={"linear": True} | keys), ECHO[numbers]
    mic = echo + near + np.resize(S.hiss, len(echo))
    canceller.queue_far_end(S.far)
    out = [canceller.process(mic[start : start + piece]) for start in range(0, len(mic), piece)]
    rest = np.concatenate([*out, canceller.flush()])[canceller.latency :] - near
    assert canceller.latency == EchoCanceller(config=canceller.config).latency
    return lambda start_s, stop_s: level_db(rest[at(start_s) : at(stop_s)]) - level_db(echo[at(start_s) : at(stop_s)])


@pytest.mark.parametrize("keys", [{}, {"block": None}, {"max_delay_ms": 300}], ids=str)
@pytest.mark.parametrize(
    ("numbers", "resumed_s"), [(lose(5, 0.02), 5), (lose(5, 0.7), 5), (lose(5, 2.9), 5), (gain(5, 2.5), 7.5)]
)
def test_a_known_path_is_found_again_within_a_few_blocks(numbers, resumed_s, keys):
    assert left_db(numbers, **keys)(resumed_s + 0.2, resumed_s + 1) < -20


@pytest.mark.parametrize(("numbers", "resumed_s"), [(lose(0, 1.8), 0), (gain(0, 2), 2.3), (lose(0.6, 1.5), 0.6)])
def test_an_unknown_path_is_found_on_either_side(numbers, resumed_s):
    assert left_db(numbers)(resumed_s + 2, resumed_s + 4) < -15


def test_a_slip_in_double_talk():
    numbers = lose(6, 1.3)
    assert left_db(numbers, S.voice[: len(numbers)] * (NUMBERS[: len(numbers)] > at(5)))(6.7, 9) < -15


def test_the_filter_converges_through_many_small_losses(rng):
    numbers = NUMBERS.reshape(-1, 320)[rng.random(len(NUMBERS) // 320) > 0.03].ravel()
    assert left_db(numbers)(6, 11) < -9  # the block with each loss in it is left to the suppressor


def test_a_talker_does_not_move_the_position():
    assert left_db(NUMBERS, 3 * S.voice * (at(4) < NUMBERS))(4, 12) < -15


def test_the_samples_do_not_depend_on_the_chunking():
    spans = [(second, second + 1) for second in range(9)]
    whole, pieces = (left_db(lose(3, 2.5), piece=piece) for piece in (12 * RATE, 333))
    assert [whole(*span) for span in spans] == [pieces(*span) for span in spans]
