"""A far end that is captured from the system's audio, by a callback with a clock, a size and a jitter of its own."""

import threading
import tracemalloc

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, seeds

from rtaec import EchoCanceller, InputError
from rtaec.dsp.far_end.captured import BACKLOG_S, JITTER_S, CapturedFarEnd, pace, take_captured
from rtaec.dsp.far_end.inbox import receive
from rtaec.dsp.far_end.kinds import CAPTURED
from rtaec.dsp.far_end.sender import KEPT_S, Sender
from rtaec.engine.producer import Producer
from rtaec.evaluation.scenes import echo_of

S, SYSTEM_RATE = Scene(seconds=22), 48000
TIME = np.arange(len(S.far)) / RATE
PLAYING, TALKING = (TIME < 7) | ((TIME > 9) & (TIME < 13)) | (TIME > 14.5), TIME > 19


def numbered(start, stop):
    """Frames that each tell their number, from 1, and are small enough to pass for audio."""
    return np.arange(start + 1, stop + 1, dtype=np.float32)[:, None] / 2**10


def numbers_in(frames):
    return frames[frames > 0] * 2**10


class Capture:
    """The two sides of the inbox, without a canceller."""

    def __init__(self):
        sender = Sender(1, RATE)
        self.put, self.receiver = Producer(sender).feed, CapturedFarEnd(sender.inbox, RATE)

    def take(self, count):
        """The frames, and whether the capture has been laid anew."""
        receive(self.receiver.inbox)
        laid, block = pace(self.receiver, count), np.empty((1, count), np.float32)
        take_captured(self.receiver, block, 0, count)
        return block.T, laid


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
    rng, capture, count = np.random.default_rng(seed), Capture(), 60 * RATE
    events = [((i + piece) * (1 + drift), True, i) for i in range(0, count, piece)]
    events += [(i + size + 4000, False, i) for i in range(0, count - RATE, size)]
    last, laid_count, newest = 0, 0, 0
    for _, is_capture, start in sorted(events, key=lambda event: event[0] + rng.uniform(0, 60)):
        if is_capture:
            capture.put(numbered(start, newest := start + piece), RATE)
            continue
        frames, laid = capture.take(size)
        sound, laid_count = numbers_in(frames), laid_count + laid
        assert np.all(np.diff(sound) == 1) and (laid or not len(sound) or not last or sound[0] == last + 1)
        last = sound[-1] if len(sound) else 0
    assert laid_count <= 4 and newest - last < 2 * RATE + piece + (JITTER_S + BACKLOG_S) * RATE


def test_memory_is_bounded_if_nothing_takes_the_capture_or_an_hour_comes_at_once():
    canceller, hour = EchoCanceller(), np.broadcast_to(np.int16(1), 3600 * SYSTEM_RATE)
    tracemalloc.start()
    for second in range(200):
        canceller.feed_far_end(hour[: SYSTEM_RATE + second], SYSTEM_RATE)
    canceller.feed_far_end(hour, SYSTEM_RATE)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    contents = canceller._core.stream.sender.contents
    assert contents.end - contents.first == pytest.approx(KEPT_S * RATE, abs=100) and peak < 20e6


def in_step(mic, far, far_due=float, mic_due=float):
    """The aligned output for pieces of 10 ms. The two functions tell when the piece that ends at a frame comes."""
    canceller, out, fed = EchoCanceller(), np.zeros(len(mic) + RATE), 0
    for start in range(0, len(mic), 160):
        while fed < len(far) and far_due(fed + 160) <= mic_due(start + 160):
            canceller.feed_far_end(far[fed : fed + 160])
            fed += 160
        piece = canceller.process(mic[start : start + 160])
        out[RATE + start - canceller.latency :][:160] = piece
    canceller.feed_far_end(far[fed:])
    last = canceller.flush()
    out[-len(last) :] = last
    return out[RATE:], canceller


def in_bursts(ms):
    return lambda frame: -(-frame // (16 * ms)) * 16 * ms


def after_stalls(frame):
    """Once a second, nothing comes for 150 ms."""
    return frame if frame % RATE > 2400 else frame // RATE * RATE + 2400


@pytest.mark.parametrize("side", ["far_due", "mic_due"])
@pytest.mark.parametrize(
    "due", [in_bursts(60), in_bursts(200), in_bursts(400), after_stalls], ids=[60, 200, 400, "stalls"]
)
def test_pieces_that_come_in_bursts_are_ridden_out(side, due):
    mic = S.mic[: 14 * RATE]
    out, canceller = in_step(mic, S.far[: 14 * RATE, 0], **{side: due})
    assert level_db(out[9 * RATE : 13 * RATE]) < level_db(mic) - 33 and canceller.stats.warnings == ()


def test_stalls_that_are_far_apart_add_nothing_to_what_is_kept_in_hand():
    capture, fed = Capture(), 0
    for start in range(0, 30 * RATE, 160):
        if start % (10 * RATE) < 9.7 * RATE:
            capture.put(numbered(fed, fed := start + 160), RATE)
        frames, _ = capture.take(160)
        if start == 29 * RATE:
            assert fed - numbers_in(frames)[-1] <= (JITTER_S + BACKLOG_S) * RATE + 160


def test_a_flush_cancels_with_the_capture_that_is_still_waiting():
    end = 10 * RATE + 4000 * (S.echo[10 * RATE : 14 * RATE].reshape(-1, 4000).var(1).argmax() + 1)
    mic = (S.echo_at(-260) + S.hiss)[:end]
    out, canceller = in_step(mic, S.far[: end + 4800, 0])
    assert canceller.latency > 0.26 * RATE and level_db(out[-4000:]) < level_db(mic[-4000:]) - 25


def test_the_first_piece_does_not_make_the_delay_search_go_through_the_past_again():
    canceller = EchoCanceller()
    canceller.process(S.mic[: 4 * RATE], S.far[: 4 * RATE])
    canceller.feed_far_end(S.far[:160])
    canceller.process(S.mic[:160])  # too few for a block
    tracker = canceller._core.engine.default[0].tracker
    assert tracker.kind == CAPTURED and tracker.estimator.cursor > tracker.mics.now - tracker.estimator.hop


def test_another_thread_reorders_nothing():
    capture, sound, last = Capture(), numbered(0, 100_000), 0
    writer = threading.Thread(target=lambda: [capture.put(piece, RATE) for piece in np.array_split(sound, 999)])
    writer.start()
    while last < len(sound):
        frames, _ = capture.take(160)
        if len(taken := numbers_in(frames)):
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
