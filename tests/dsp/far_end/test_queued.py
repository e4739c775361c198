"""A far end that is handed over before it is played."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, median_and_worst

from rtaec import EchoCanceller, InputError
from rtaec.dsp.far_end.queued import lay_ahead
from rtaec.dsp.far_end.sender import LIMIT_S
from rtaec.engine.running import Core
from rtaec.evaluation.scenes import echo_of, noise, random_paths, speech


def read(core, count):
    """The far end as the next blocks of the stream see it."""
    blocks = []
    for _ in range(-(-count // 512)):
        core.process(np.zeros((512, 1), np.float32))
        blocks.append(core.engine.far_end.T.copy())
    return np.concatenate(blocks)[:count]


def stream(loudspeakers=1):
    return Core(RATE, loudspeakers, 1, None, {"linear": True}, None)


def ramp(count):
    return np.arange(1, count + 1, dtype=np.float32)[:, None] / 2**20


@settings(max_examples=40)
@given(
    st.sampled_from([1000, 8000, 16000, 16001, 22050, 24000, 44100, 48000, 383_999]),
    st.lists(st.integers(1, 9000), min_size=1, max_size=6),
)
def test_pieces_at_any_rate_join_up_and_nothing_is_held_back(rate, sizes):
    def tones(count, at_rate):
        """They fade in and out, so that they fit both bands. The one that does not is left out of the truth."""
        seconds, band = np.arange(count)[:, None] / at_rate, min(rate, RATE) / 2
        fade = np.sin(np.pi * np.minimum(1, seconds * rate / sum(sizes))) ** 2
        return fade * sum(
            np.sin(2 * np.pi * band * hz * seconds + [0, 1])
            for hz in (0.1, 0.85, 1.05)
            if 2 * hz * band < at_rate and (hz < 1 or rate > RATE)
        )

    sizes = [*sizes, max(200, rate // 50)]
    sound, core = tones(sum(sizes), rate).astype(np.float32), stream(2)
    expected = tones(round(sum(sizes) * RATE / rate), RATE)
    for piece in np.split(sound, np.cumsum(sizes)[:-1]):
        core.far_end.put(piece, rate)
        core.slip(0)  # the stream takes each piece before the next writes its end again
    np.testing.assert_allclose(read(core, len(expected) + 5), np.pad(expected, ((0, 5), (0, 0))), atol=4e-3)


@settings(max_examples=20)
@given(st.lists(st.integers(-2 * RATE, 5 * RATE), min_size=1, max_size=4))
def test_the_position_moves_both_ways_and_no_audio_is_lost(steps):
    core, sound, position = stream(), ramp(30 * RATE), 0
    core.far_end.put(sound, RATE)
    for step in [8 * RATE, *(step if number % 2 else abs(step) for number, step in enumerate(steps))]:
        core.slip(step)
        np.testing.assert_array_equal(read(core, 1024), sound[position + step :][:1024])
        position += step + 1024
    np.testing.assert_array_equal(core.far_end.unplayed(-100), sound[position - 100 :])


def test_a_cut_drops_what_is_laid_and_what_waits():
    core, sound = stream(), ramp(10 * RATE)
    core.far_end.put(sound, RATE)
    read(core, 1024)
    core.far_end.cut(100)
    core.far_end.put(sound[:50], RATE, 200)
    expected = np.concatenate([sound[1024:1124], 0 * sound[:100], sound[:50], 0 * sound[250:]])
    np.testing.assert_array_equal(read(core, len(sound)), expected)


def test_a_paired_far_end_leaves_the_timeline_alone():
    core, sound, silence = stream(), ramp(5 * RATE), np.zeros((10 * 512, 1), np.float32)
    core.far_end.put(sound, RATE)
    for start in range(0, 3072, 1024):
        core.process(silence, silence + 1)
        np.testing.assert_array_equal(read(core, 1024), sound[start : start + 1024])
    np.testing.assert_array_equal(core.far_end.unplayed(), sound[3072:])


def test_another_thread_loses_and_reorders_nothing():
    core, sound, taken = stream(), ramp(50_000), []
    writer = threading.Thread(target=lambda: [core.far_end.put(piece, RATE) for piece in np.array_split(sound, 999)])
    writer.start()
    while writer.is_alive():
        if core.far_end.waiting > 512:  # a piece that comes while its block is being read would revise the past
            taken.append(read(core, 512))
    frames = np.concatenate([*taken, read(core, len(sound))])
    np.testing.assert_array_equal(frames[frames > 0], sound[:, 0])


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
    assert canceller._core.far_end.unplayed().sum() == RATE / 2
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


def test_a_reply_that_begins_under_the_noise():
    """The delay search found these first, and the filter then started afresh."""
    median, worst = median_and_worst(lambda rng: min(conversation(rng, [40, 40, 400.3, 650.6], lead_in_s=0.5)[2:]))
    assert median > 22 and worst > 18


def test_a_moved_device_is_learnt_anew_between_replies():
    median, worst = median_and_worst(lambda rng: conversation(rng, [40, 90, 300, 20, 150], moved_at=2)[-1])
    assert median > 20 and worst > 20


def test_what_was_cut_on_its_way_leaves_no_phantom_echo():
    scene, canceller, second = Scene(seconds=8), EchoCanceller(config={"linear": True}), np.arange(8 * RATE) / RATE
    voice = 2 * scene.voice * (second > 6)
    mic = echo_of(scene.far[:, 0] * (second < 5.5), scene.paths, 0.6 * RATE) + voice + scene.hiss
    canceller.queue_far_end(scene.far)
    canceller.process(mic[: round(6.1 * RATE)])
    canceller.clear_far_end()
    out, span = canceller.process(mic[round(6.1 * RATE) :])[canceller.latency :], slice(round(0.25 * RATE), RATE // 2)
    assert level_db((out - voice[round(6.1 * RATE) :][: len(out)])[span]) < level_db(scene.echo) - 20


@pytest.mark.parametrize(("late", "redone"), [(0, False), (RATE // 50, True)])
def test_the_past_is_redone_for_a_late_piece_but_not_for_the_resamplers_seam(late, redone):
    core, piece = stream(), np.ones((768, 1), np.float32)  # one block, at 24 kHz
    core.far_end.put(piece, 24000)
    read(core, 512 + late)
    core.far_end.put(piece, 24000, None)
    lay_ahead(core.stream.queued[0])
    assert core.engine.played.revised == redone


def test_a_search_for_the_echo_never_moves_the_position_that_other_threads_read(rng):
    core, done, shifts = stream(), threading.Event(), set()

    def watch():
        while not done.is_set():
            shifts.add(core.engine.played.shift)

    core.far_end.put(speech(rng, 9, RATE)[:, None].astype(np.float32), RATE)
    (watcher := threading.Thread(target=watch)).start()
    core.process(speech(rng, 4, RATE, "user")[:, None].astype(np.float32))
    done.set()
    watcher.join()
    assert shifts == {0}


@pytest.mark.parametrize(("waited_s", "pause_s", "heard_s"), [(2, 0, 1.8), (0.1, 0, 0), (4, 0, 3), (2, 0.4, 1.8)])
def test_a_clear_tells_how_much_of_the_reply_has_sounded(waited_s, pause_s, heard_s):
    """An earlier reply has shown the delay of 0.2 s. The synthesiser may pause after the first half second."""
    scene, canceller = Scene(seconds=6), EchoCanceller()
    first, reply = scene.far[: 3 * RATE, 0], scene.far[3 * RATE :, 0]
    played = np.r_[first, np.zeros(RATE), reply[:8000], np.zeros(round(pause_s * RATE)), reply[8000:], np.zeros(RATE)]
    mic, resumed = echo_of(played, np.ones((1, 1)), 0.2 * RATE), round((4.5 + pause_s) * RATE)
    canceller.queue_far_end(first)
    canceller.process(mic[: 4 * RATE])
    canceller.queue_far_end(reply[:8000] if pause_s else reply)
    if pause_s:
        canceller.process(mic[4 * RATE : resumed])
        canceller.queue_far_end(reply[8000:])
    canceller.process(mic[resumed if pause_s else 4 * RATE : round((4 + waited_s + pause_s) * RATE)])
    assert canceller.clear_far_end() == pytest.approx(heard_s, abs=0.01) and canceller.clear_far_end() == 0
