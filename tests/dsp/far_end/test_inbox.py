"""The inbox against a plain array, its memory, and a sender that races the receiver."""

import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE

from rtaec import EchoCanceller
from rtaec.dsp.far_end.inbox import VERSION
from rtaec.dsp.far_end.resampler import BETA, CUTOFF, fill_table, table_size
from rtaec.engine.running import Core

BLOCK = 512
SILENCE = np.zeros((BLOCK, 1), np.float32)
CALLS = st.one_of(
    st.tuples(st.just("put"), st.integers(1, 5 * RATE), st.sampled_from([0, 0, 700, 4 * RATE])),
    st.tuples(st.just("cut"), st.just(0), st.sampled_from([0, 1600])),
    st.tuples(st.sampled_from(["process", "process", "pair"]), st.integers(1, 150), st.just(0)),
)


def headphones():
    """Its microphone stays silent, so nothing moves the read position."""
    return Core(RATE, 1, 1, None, {"linear": True, "tail_ms": 32}, None)


def next_block(core):
    core.process(SILENCE)
    return core.engine.far_end[0].copy()


@settings(max_examples=60, deadline=None)
@given(st.lists(CALLS, max_size=12))
def test_any_calls_give_the_timeline_that_a_plain_array_would_hold(calls):
    core, timeline, position, end, rng = headphones(), np.zeros(200 * RATE, np.float32), 0, 0, np.random.default_rng(0)
    for call, count, after in [*calls, ("process", 200, 0)]:
        if call == "put":
            start = max(end, position + after)
            timeline[start : (end := start + count)] = rng.uniform(0.1, 1, count)
            core.far_end.put(timeline[start:end, None].copy(), RATE, after)
        elif call == "cut":
            core.far_end.cut(after)
            timeline[position + after :], end = 0, min(end, position + after)
        elif call == "pair":
            core.process(*[np.tile(SILENCE, (count, 1))] * 2)
        else:
            heard = np.concatenate([next_block(core) for _ in range(count)])
            np.testing.assert_array_equal(heard, timeline[position : (position := position + count * BLOCK)])


def test_a_sound_whose_rate_changes_between_pieces_has_no_gap():
    core, rates = headphones(), [24000, 16000, 44100, 8000, 24000]
    for rate in rates:
        core.far_end.put(np.ones((rate // 10, 1), np.float32), rate)
    pieces = core.far_end.unplayed().reshape(len(rates), RATE // 10)
    np.testing.assert_allclose(pieces[:, 100:-100], 1, atol=1e-3)
    assert pieces.min() > 0.2


@pytest.mark.parametrize("rate", [8000, 44100, 16001])
def test_the_resamplers_table_is_a_kaiser_windowed_sinc(rate):
    fill_table(rate, RATE, table := np.empty(table_size(rate, RATE), np.float32))
    band = min(1, RATE / rate)
    reach = 8 * int(np.ceil(6 / band))
    table = table.reshape(-1, 2 * reach)
    offset = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, len(table))[:, None]
    taps = np.sinc(CUTOFF * band * offset) * np.i0(BETA * np.sqrt(1 - (offset / reach) ** 2))
    np.testing.assert_allclose(table, taps / taps.sum(1, keepdims=True), atol=1e-7)


@pytest.mark.parametrize("rate", [RATE, 24000])
@pytest.mark.parametrize("method", ["queue_far_end", "feed_far_end"])
def test_an_invalid_sample_is_silenced_alone_and_reported(method, rate):
    canceller, sound = EchoCanceller(), np.full(rate // 10, 0.5)
    sound[-200] = np.nan
    getattr(canceller, method)(sound, rate)
    far_end = np.concatenate([next_block(canceller._core) for _ in range(6)])
    first, last = np.flatnonzero(far_end > 0.4)[[0, -1]]
    assert canceller.stats.warning_codes == ("invalid_samples",) and np.sum(far_end[first:last] < 0.3) == 1


def test_the_receiver_keeps_to_what_it_knows_while_the_sender_is_posting():
    core = headphones()
    core.far_end.put(SILENCE + 0.25, RATE)
    core.slip(0)
    core.far_end.put(np.tile(SILENCE + 0.5, (40, 1)), RATE)  # into a new ring
    core.stream.sender.inbox.counters[VERSION] -= 1
    assert (next_block(core) == 0.25).all() and not next_block(core).any()
    core.far_end.free_spent()
    assert len(core.far_end._rings) == 2
    core.stream.sender.inbox.counters[VERSION] += 1
    assert (next_block(core) == 0.5).all()
    core.far_end.free_spent()
    assert len(core.far_end._rings) == 1


def test_memory_follows_what_waits():
    canceller, long, short = EchoCanceller(), np.zeros(500 * RATE, np.float32), np.zeros(RATE, np.float32)
    tracemalloc.start()
    for _ in range(10):  # and nothing takes it out
        canceller.queue_far_end(long)
        canceller.clear_far_end()
    assert tracemalloc.get_traced_memory()[0] < 1.1 * long.nbytes
    for _ in range(20):
        canceller.queue_far_end(short)
        canceller.process(short)
    assert tracemalloc.get_traced_memory()[0] < 10 * short.nbytes
    canceller.reset()
    assert tracemalloc.get_traced_memory()[0] < short.nbytes
    tracemalloc.stop()


def test_process_takes_no_lock_and_allocates_only_its_result():
    canceller, mic = EchoCanceller(), np.zeros(20 * RATE, np.int16)
    canceller.queue_far_end(np.ones(20 * 24000, np.int16), 24000)
    with canceller._core.far_end.lock:
        tracemalloc.start()
        canceller.process(mic)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < mic.nbytes + 2000


def test_a_sender_that_cuts_and_changes_rings_races_the_stream():
    """Each reply is louder than the last, so audio from a freed ring or from before a cut would show as a fall."""
    core, rng, heard = headphones(), np.random.default_rng(0), []

    def send():
        for number in range(1, 400):
            core.far_end.put(np.full((rng.choice([50, 900, 20 * RATE]), 1), number / 512, np.float32), RATE)
            if number % 3 == 0:
                core.far_end.cut()

    (sender := threading.Thread(target=send)).start()
    while sender.is_alive():
        heard.append(next_block(core))
    numbers = np.concatenate(heard) * 512
    assert set(numbers) <= set(range(400)) and numbers.any()
    loudest = np.maximum.accumulate([block.max() for block in heard])
    assert all(block[block > 0].min(initial=1) >= before for block, before in zip(heard[3:], loudest, strict=False))
