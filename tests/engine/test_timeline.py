"""A far end that is handed over before it is played."""

import threading

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, seeds

from rtaec import EchoCanceller, InputError
from rtaec.engine.timeline import LIMIT_S, FarQueue
from rtaec.evaluation.scenes import echo_of, noise, random_paths, speech


@settings(max_examples=25)
@given(seeds, st.sampled_from([8000, 16000, 22050, 24000, 44100, 48000]), st.lists(st.integers(1, 3000), min_size=1))
def test_pieces_at_any_rate_join_up_and_nothing_is_held_back(seed, rate, sizes):
    sound = np.random.default_rng(seed).standard_normal((sum(sizes), 2)).astype(np.float32)
    queue, expected = FarQueue(RATE, 2), soxr.resample(sound, rate, RATE)
    for piece in np.split(sound, np.cumsum(sizes)[:-1]):
        queue.put(piece, rate)
    np.testing.assert_allclose(queue.take(len(expected) + 5).frames, np.pad(expected, ((0, 5), (0, 0))), atol=1e-3)


def test_a_reply_begins_only_after_silence_and_a_cut_is_told_once():
    queue, ones, events = FarQueue(RATE, 1), np.ones((100, 1), np.float32), []
    for action in ["put", "put", "-", "put", "clear", "-"]:
        queue.put(ones, RATE) if action == "put" else queue.clear() if action == "clear" else None
        events.append(queue.take(100)[1:])
    assert events == [(False, True), (False, False), (False, False), (False, True), (True, False), (False, False)]


def test_another_thread_loses_and_reorders_nothing():
    queue, ramp, taken = FarQueue(RATE, 1), np.arange(1, 50_001, dtype=np.float32)[:, None], []
    writer = threading.Thread(target=lambda: [queue.put(piece, RATE) for piece in np.array_split(ramp, 999)])
    writer.start()
    while writer.is_alive():
        taken.append((frames := queue.take(320).frames)[frames > 0])
    taken.append((frames := queue.take(len(ramp)).frames)[frames > 0])
    np.testing.assert_array_equal(np.concatenate(taken), ramp[:, 0])


def test_wrong_use_is_named_and_loses_nothing():
    canceller = EchoCanceller()
    canceller.queue_far_end(np.full(RATE, 0.5))
    for audio, rate, words in (
        (np.zeros(LIMIT_S * 1000), 1000, "600 s at most"),
        (np.zeros(9), 24, "sample_rate"),
        (np.zeros((9, 2)), None, "shape"),
    ):
        with pytest.raises(InputError, match=words):
            canceller.queue_far_end(audio, rate)
    assert canceller._core.queue.take(2 * RATE).frames.sum() == RATE / 2
    with pytest.raises(InputError, match="paper"):
        EchoCanceller(config="paper").queue_far_end(np.zeros(9))


def conversation(rng, delays_ms, rate=RATE, lead_in_s=0.0, moved_at=99, microphones=1, **keys):
    """The linear ERLE of replies of 2.5 s, which are queued 3.5 s apart, and sound so many ms later."""
    canceller, erles = EchoCanceller(rate, 1, microphones, config={"linear": True} | keys), []
    for number, delay_ms in enumerate(delays_ms):
        if number in (0, moved_at):
            paths = [random_paths(rng, 1, rate) for _ in range(microphones)]
        reply = speech(rng, 2.5, rate)
        reply[: round(lead_in_s * rate)] = noise(rng, round(lead_in_s * rate), -80)
        echo = np.stack([echo_of(np.pad(reply, (0, rate)), path, delay_ms * rate / 1000) for path in paths], 1)
        canceller.queue_far_end(reply)
        erles.append(level_db(echo) - level_db(canceller.process(echo + noise(rng, echo.shape, -75))))
    return erles


@pytest.mark.parametrize("form", [{}, {"rate": 48000}, {"block": None}, {"microphones": 2}], ids=str)
def test_each_reply_is_registered_without_learning_anew(rng, form):
    assert min(conversation(rng, [40, 40, 612.3, 11.7, 300.5, 301.1], **form)[2:]) > 17


def test_a_reply_that_begins_under_the_noise(rng):
    """The delay search found these first, and the filter then started afresh."""
    assert min(conversation(rng, [40, 40, 400.3, 650.6], lead_in_s=0.5)[2:]) > 22


def test_a_moved_device_is_learnt_anew_between_replies(rng):
    assert conversation(rng, [40, 90, 300, 20, 150], moved_at=2)[-1] > 20


def test_what_was_cut_on_its_way_leaves_no_phantom_echo():
    scene, canceller, second = Scene(seconds=8), EchoCanceller(config={"linear": True}), np.arange(8 * RATE) / RATE
    voice = 2 * scene.voice * (second > 6)
    mic = echo_of(scene.far[:, 0] * (second < 5.5), scene.paths, 0.6 * RATE) + voice + scene.hiss
    canceller.queue_far_end(scene.far)
    canceller.process(mic[: round(6.1 * RATE)])
    canceller.clear_far_end()
    out, span = canceller.process(mic[round(6.1 * RATE) :])[canceller.latency :], slice(round(0.25 * RATE), RATE // 2)
    assert level_db((out - voice[round(6.1 * RATE) :][: len(out)])[span]) < level_db(scene.echo) - 20
