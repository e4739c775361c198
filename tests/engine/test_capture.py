"""A far end that is captured from the system's audio, by a callback with a clock, a size and a jitter of its own."""

import threading

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, seeds

from rtaec import EchoCanceller, InputError
from rtaec.engine.capture import BACKLOG_S, JITTER_S, KEPT_S, Capture
from rtaec.evaluation.scenes import echo_of

S, SYSTEM_RATE = Scene(seconds=22), 48000
TIME = np.arange(len(S.far)) / RATE
PLAYING, TALKING = (TIME < 7) | ((TIME > 9) & (TIME < 13)) | (TIME > 14.5), TIME > 19


def call(late_s=0.01, piece=480, ppm=50, silent_gaps=False, mic_absent=(0, 0), delay_ms=40):
    """The dB removed from 15 to 19 s, the dB of the voice lost after that, and the canceller."""
    rng, far, clock = np.random.default_rng(0), S.far[:, 0] * PLAYING, RATE * (1 + ppm / 1e6)
    mic = echo_of(far, S.paths, delay_ms * RATE / 1000) + S.voice * TALKING + S.hiss
    heard, system = soxr.resample(mic, RATE, clock), soxr.resample(np.stack([far, far], 1), RATE, SYSTEM_RATE)
    starts = (i for i in range(0, len(heard) - 320, 320) if not mic_absent[0] <= i / clock < mic_absent[1])
    events = [((i + 320) / clock, heard[i : i + 320]) for i in starts]
    starts = (i for i in range(0, len(system), piece) if not silent_gaps or PLAYING[i // 3 : (i + piece) // 3].any())
    events += [((i + piece) / SYSTEM_RATE + late_s, system[i : i + piece]) for i in starts]
    canceller, pieces = EchoCanceller(RATE, loudspeakers=2), []
    for _, samples in sorted(events, key=lambda event: event[0] + rng.uniform(0, 0.004)):
        if samples.ndim == 1:
            pieces.append(canceller.process(samples))
        else:
            canceller.feed_far_end(samples, SYSTEM_RATE)
    out = np.concatenate([*pieces, canceller.flush()])[-7 * RATE :]
    removed = level_db(mic[15 * RATE : 19 * RATE]) - level_db(out[: round(3.9 * RATE)])
    return removed, level_db(S.voice[TALKING]) - level_db(out[-3 * RATE :]), canceller


@pytest.mark.parametrize(
    ("form", "held_ms"),
    [
        ({"delay_ms": 200}, 0),
        ({"delay_ms": 300, "piece": 8192, "silent_gaps": True}, 0),
        ({"late_s": 0.19, "silent_gaps": True}, 230),
        ({"late_s": 0.12, "piece": 8192}, 340),
        ({"mic_absent": (0, 4)}, 50),
        ({"mic_absent": (8, 12)}, 50),
        ({"mic_absent": (10, 10.4), "delay_ms": 200}, 300),
        ({"ppm": 300}, 50),
        ({"ppm": -300}, 50),
    ],
    ids=str,
)
def test_the_echo_goes_and_the_microphone_is_held_back_no_further_than_it_must_be(form, held_ms):
    removed, voice_lost, canceller = call(**form)
    assert removed > 30 and abs(voice_lost) < 1.5 and canceller.stats.warnings == ()
    assert canceller.latency - EchoCanceller().latency <= held_ms * RATE / 1000


@settings(max_examples=30)
@given(seeds, st.sampled_from([160, 1024, 2730]), st.sampled_from([160, 320, 441]), st.floats(-3e-4, 3e-4))
def test_it_is_seldom_laid_anew_loses_nothing_in_between_and_keeps_no_backlog(seed, piece, size, drift):
    rng, capture, count = np.random.default_rng(seed), Capture(RATE, 1), 60 * RATE
    events = [((i + piece) * (1 + drift), True, i) for i in range(0, count, piece)]
    events += [(i + size + 4000, False, i) for i in range(0, count - RATE, size)]
    last, laid_count, newest = 0, 0, 0
    for _, is_capture, start in sorted(events, key=lambda event: event[0] + rng.uniform(0, 60)):
        if is_capture:
            capture.put(np.arange(start + 1, newest := start + piece + 1, dtype=np.float32)[:, None], RATE)
            continue
        frames, laid = capture.take(size)
        sound, laid_count = frames[frames > 0], laid_count + laid
        assert np.all(np.diff(sound) == 1) and (laid or not len(sound) or not last or sound[0] == last + 1)
        last = sound[-1] if len(sound) else 0
    assert laid_count <= 4 and newest - last < 2 * RATE + piece + (JITTER_S + BACKLOG_S) * RATE


def test_memory_is_bounded_if_nothing_takes_the_capture():
    canceller = EchoCanceller()
    for _ in range(100):
        canceller.feed_far_end(np.ones(SYSTEM_RATE, np.int16), SYSTEM_RATE)
    assert sum(map(len, canceller._core.capture._waiting)) == KEPT_S * RATE


def test_another_thread_reorders_nothing():
    capture, sound, last = Capture(RATE, 1), np.arange(1, 100_001, dtype=np.float32)[:, None], 0
    writer = threading.Thread(target=lambda: [capture.put(piece, RATE) for piece in np.array_split(sound, 999)])
    writer.start()
    while last < len(sound):
        frames, _ = capture.take(160)
        if len(taken := frames[frames > 0]):
            assert np.all(np.diff(taken) == 1) and taken[0] > last
            last = taken[-1]
    writer.join()


def test_a_queue_and_a_capture_do_not_mix():
    for first, second in (("queue_far_end", "feed_far_end"), ("feed_far_end", "queue_far_end")):
        getattr(canceller := EchoCanceller(), first)(np.ones(9))
        with pytest.raises(InputError, match="reset"):
            getattr(canceller, second)(np.ones(9))
        canceller.reset()
        getattr(canceller, second)(np.ones(9))
    with pytest.raises(InputError, match="paper"):
        EchoCanceller(config="paper").feed_far_end(np.ones(9))
