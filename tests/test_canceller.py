"""The Python class: its contract, and cancellation at every rate and channel count."""

import copy
import pickle
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import RATE, Scene, level_db, run

from rtaec import Config, EchoCanceller, InputError, cancel_echo
from rtaec.evaluation.measures import erle_db
from rtaec.evaluation.scenes import noise, random_paths

SHORT = Scene(seconds=1.5, loudspeakers=2)


@settings(max_examples=25)
@given(st.lists(st.integers(0, len(SHORT.mic)), max_size=12), st.sampled_from(["default", "low-latency", "paper"]))
def test_the_output_does_not_depend_on_the_chunking(cuts, preset):
    whole, pieced = (EchoCanceller(RATE, 2, config=preset) for _ in "ab")
    pieces = zip(np.split(SHORT.mic, sorted(cuts)), np.split(SHORT.far, sorted(cuts)), strict=True)
    np.testing.assert_array_equal(
        np.concatenate([pieced.process(*p) for p in pieces]), whole.process(SHORT.mic, SHORT.far)
    )


@pytest.mark.parametrize(
    ("preset", "rate", "limit_ms"),
    [("default", 16000, 48), ("default", 48000, 22), ("low-latency", 16000, 20), ("low-latency", 48000, 20)],
)
def test_the_stated_latency_is_the_measured_one(rng, preset, rate, limit_ms):
    canceller, mic = EchoCanceller(rate, config=preset), noise(rng, rate // 2, -26)
    out = np.concatenate([canceller.process(frame, np.zeros(len(frame))) for frame in np.array_split(mic, 333)])
    assert np.correlate(out, mic[: rate // 4], "valid").argmax() == canceller.latency
    assert canceller.latency <= limit_ms * rate / 1000


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16, np.int32])
@pytest.mark.parametrize("shape", [(3000,), (3000, 1), (3000, 2)])
def test_shape_and_type_are_kept_and_a_silent_far_end_changes_nothing(rng, dtype, shape):
    mic = (rng.integers(-32768, 32768, shape) * {np.int16: 1, np.int32: 65536}.get(dtype, 2.0**-15)).astype(dtype)
    out = cancel_echo(mic, np.zeros(100), RATE, config={"linear": True})
    assert out.dtype == dtype
    np.testing.assert_array_equal(out, mic)


def test_reset_gives_the_same_output_again_and_inputs_are_untouched():
    canceller, mic, far = EchoCanceller(RATE, 2), SHORT.mic.astype(np.float32), SHORT.far.astype(np.float32)
    mic.flags.writeable = far.flags.writeable = False
    first = canceller.process(mic, far)
    canceller.reset()
    np.testing.assert_array_equal(canceller.process(mic, np.asfortranarray(far)), first)


@pytest.mark.parametrize(
    ("mic", "far", "words"),
    [
        (np.zeros(10), np.zeros((9, 2)), "10 frames"),
        (np.zeros(10), np.zeros((2, 10)), "transpose"),
        (np.zeros(10), np.zeros(10), r"\(frames, 2\)"),
        (np.zeros(10, complex), np.zeros((10, 2)), "complex"),
        (b"bytes", np.zeros((10, 2)), "whole number of 16-bit frames"),
        (np.zeros(10), 0.0, "far_end"),
    ],
)
def test_wrong_arrays_are_refused(mic, far, words):
    with pytest.raises(InputError, match=words):
        EchoCanceller(RATE, 2).process(mic, far)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((4000,), "sample rate"),
        ((16000.5,), "sample rate"),
        (("16000",), "sample rate"),
        ((RATE, 9), "loudspeakers"),
        ((RATE, 1, 0), "microphones"),
        ((192000, 8, 8, None, {"tail_ms": 2000}), "GiB"),
        ((RATE, 1, 1, None, {"delay_ms": -50}), "mic_delay_ms"),
        ((RATE, 1, 1, "demo-room"), "2 loudspeaker"),
        ((RATE, 1, 1, "no-such-room"), "paper-room"),
    ],
)
def test_wrong_streams_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        EchoCanceller(*arguments)


@pytest.mark.parametrize(
    ("rate", "block"), [(8000, 512), (16000, 160), (22050, 512), (44100, 512), (48000, 480), (96000, 1024)]
)
def test_every_rate_and_block(rate, block):
    assert Scene(seconds=7, rate=rate).erle(4, 7, block=block) > 22


def test_the_low_latency_preset_cancels_as_well():
    scene = Scene()
    assert scene.erle(6, 16, config=Config.load("low-latency", linear=True)) > scene.erle(6, 16) - 2


def test_eight_loudspeakers_and_eight_microphones(rng):
    scene = Scene(seconds=8, rate=8000)
    scene.far = noise(rng, (len(scene.far), 8), -30)
    mics = np.stack([scene.echo_at(20, random_paths(rng, 8, 8000)) for _ in range(8)], 1)
    out, _ = run(mics + scene.hiss[:, None], scene.far, 8000, block=256)
    assert min(erle_db(mics[:, m], out[:, m], 8000, 7, 8) for m in range(8)) > 18


@pytest.mark.parametrize("same", [False, True], ids=["independent", "equal"])
def test_two_loudspeakers(same):
    scene = Scene(loudspeakers=2)
    scene.far[:, 1] = scene.far[:, 0 if same else 1]
    assert scene.erle(8, 16, scene.echo_at(30)) > 27


def test_a_dead_first_microphone_does_not_stop_the_second():
    scene = Scene(seconds=8)
    out, _ = run(np.stack([0 * scene.mic, scene.echo_at(400) + scene.hiss], 1), scene.far)
    assert not out[:, 0].any()
    assert erle_db(scene.echo_at(400), out[:, 1], RATE, 5, 8) > 22


@pytest.mark.parametrize(("far_gain", "mic_gain"), [(0.01, 1), (3, 0.01), (32768, 32768)])
def test_levels_do_not_matter(far_gain, mic_gain):
    scene = Scene(seconds=5)
    out, _ = run(scene.mic * mic_gain, scene.far * far_gain)
    assert erle_db(scene.echo, out / mic_gain, RATE, 1, 5) == pytest.approx(scene.erle(1, 5), abs=0.3)


def test_the_last_partial_block_is_cancelled_too():
    scene = Scene(seconds=8)
    end = 512 * (np.square(scene.echo[: 250 * 512]).reshape(-1, 512).sum(1)[180:].argmax() + 180) + 100
    out, _ = run(scene.mic[:end], scene.far[:end])
    assert level_db(out[-100:]) < level_db(scene.mic[end - 100 : end]) - 15


@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_bytes_give_what_int16_gives(kind):
    scene = Scene(seconds=2, loudspeakers=2)
    mic, far = ((x * 32767).astype("<i2") for x in (np.stack([scene.mic, scene.voice], 1), scene.far))
    arrays, raw = EchoCanceller(RATE, 2, 2), EchoCanceller(RATE, 2, 2)
    assert raw.process(kind(mic.tobytes()), kind(far.tobytes())) == arrays.process(mic, far).tobytes()
    assert raw.flush() == arrays.flush().tobytes()
    mono = mic[:, 0].copy(), far[:, 0].copy()
    assert cancel_echo(*(kind(x.tobytes()) for x in mono), RATE) == cancel_echo(*mono, RATE).tobytes()


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: pickle.dumps(EchoCanceller()), "cannot be pickled.*in each process"),
        (lambda: copy.deepcopy(EchoCanceller()), "cannot be pickled or copied"),
        (lambda: EchoCanceller().process([[0.0], [0.0, 0.0]]), "mic is a ragged list"),
        (lambda: EchoCanceller().queue_far_end([np.zeros(3), np.zeros(4)]), "audio is a ragged list.*concatenate"),
        (lambda: EchoCanceller(bank=np.zeros((9, 1, 100))), "bank must be the path of a bank.*ndarray.*bank import"),
        (lambda: cancel_echo(np.zeros((1, 999)), np.zeros(999), RATE), r"mic must.*\(1, 999\); transpose"),
        (lambda: cancel_echo(np.zeros(999), np.zeros((2, 999)), RATE), r"far_end must.*\(2, 999\); transpose"),
        (lambda: EchoCanceller().process(np.zeros((1, 999), np.int16)), "mic must.*transpose"),
        (lambda: EchoCanceller(RATE, 2).feed_far_end(np.zeros((1, 999))), "audio must.*transpose"),
    ],
)
def test_a_misuse_is_named(misuse, words):
    with pytest.raises(InputError, match=words):
        misuse()


def test_a_learner_that_is_dropped_unclosed_saves_and_ends_its_thread(tmp_path):
    scene, before = Scene(seconds=6), set(threading.enumerate())
    canceller = EchoCanceller(learn=tmp_path / "room.npz")
    canceller.process(scene.mic, scene.far)
    (thread,) = set(threading.enumerate()) - before
    del canceller
    thread.join(30)
    assert not thread.is_alive() and (tmp_path / "room.npz").exists()
