"""The rings and the worker, with no device."""

import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import RATE, Scene

from rtaec import EchoCanceller, InputError
from rtaec.engine.running import Core
from rtaec.evaluation.measures import erle_db
from rtaec.live.cards.devices import Device, match_device
from rtaec.live.realtime.native import Wakeup
from rtaec.live.realtime.pipeline import Pipeline, Worker, hand_over
from rtaec.live.realtime.ring import Ring, available, discard_before, put, space


def numbered(start, count):
    return np.arange(start + 1, start + count + 1, dtype=np.float32).repeat(2).reshape(-1, 2)


@given(st.integers(1, 20), st.lists(st.integers(0, 25) | st.none(), max_size=40))
def test_every_frame_keeps_its_place_or_is_silent_and_counted(capacity, steps):
    ring, sent, taken = Ring(capacity, 2), 0, []
    for count in steps:
        if count is None:
            taken.append(ring.take_all())
        else:
            put(ring, numbered(sent, count))
            sent += count
    while taken.append(ring.take_all()) or ring.owed:
        put(ring, numbered(0, 0))
    out = np.concatenate(taken)
    assert len(out) == sent and np.sum(out[:, 0] == 0) == ring.lost
    np.testing.assert_array_equal(out, numbered(0, sent) * (out[:, :1] != 0))


def test_discarding_never_passes_the_writer_or_goes_back():
    put(ring := Ring(8, 2), numbered(0, 5))
    for frame, left in ((3, 2), (1, 2), (99, 0)):
        discard_before(ring, frame)
        assert available(ring) == left


def test_two_threads_lose_and_reorder_nothing():
    ring, data, taken = Ring(64, 2), numbered(0, 50_000), []

    def produce():
        for piece in data.reshape(-1, 25, 2):
            while space(ring) < len(piece):
                time.sleep(0)
            put(ring, piece)

    (producer := threading.Thread(target=produce)).start()
    while producer.is_alive() or available(ring):
        taken.append(ring.take_all())
    np.testing.assert_array_equal(np.concatenate(taken), data)


def feed(pipeline, rows, patient=True):
    for piece in rows.reshape(-1, 500, 2):
        while patient and (space(pipeline.captured) < 1000 or pipeline.captured.owed):
            hand_over(pipeline, 0)
        pipeline.rows[:500] = piece
        hand_over(pipeline, 500)


@pytest.mark.parametrize("portable", [False, True])
def test_a_stalled_worker_loses_both_signals_together_and_keeps_the_timeline(portable):
    scene, canceller = Scene(), Core(RATE, 1, 1, None, {"linear": True}, None)
    rows, pipeline = (
        np.column_stack([scene.mic, scene.far]).astype(np.float32),
        Pipeline(canceller.stream, RATE, False),
    )
    if portable and sys.platform != "win32":  # which has only its own
        pipeline.wakeup = Wakeup("some other system")
    feed(pipeline, rows[: 3 * RATE], patient=False)
    worker = Worker(pipeline)
    feed(pipeline, rows[3 * RATE :])
    worker.stop()
    results = pipeline.results.take_all()
    rows[2 * RATE : 3 * RATE] = 0
    assert pipeline.captured.lost == RATE
    np.testing.assert_array_equal(results[:, :2], rows)
    np.testing.assert_array_equal(results[:, 2], EchoCanceller(config={"linear": True}).process(rows[:, 0], rows[:, 1]))
    assert erle_db(scene.echo, results[canceller.latency :, 2], RATE, 6, 15) > 25


DEVICES = [
    Device(index, name, "ALSA", inputs, 2, 48000)
    for index, (name, inputs) in enumerate(
        [
            ("HDMI (hw:0,3)", 0),
            ("USB Mic (hw:1,0)", 1),
            ("USB Mic 2 (hw:1,1)", 2),
            ("Array (hw:10,0)", 8),
            ("rtaec_hw_CARD_X", 2),
        ]
    )
]


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("hw:1", 1),
        ("hw:1,0", 1),
        ("hw:1,1", 2),
        ("plughw:1", 1),
        ("hw:10", 3),
        ("3", 3),
        (2, 2),
        ("array", 3),
        ("hw:CARD=X", 4),
    ],
)
def test_device_names(name, index):
    assert match_device(DEVICES, name, "input").index == index


@pytest.mark.parametrize("name", ["hw:1", "hw:0,3", "0", "9", "nothing", ""])
def test_an_absent_device_lists_what_there_is(name):
    with pytest.raises(InputError, match=r"(?s)no input device.*Array"):
        match_device([DEVICES[0], DEVICES[3]], name, "input")


def test_an_ambiguous_name_lists_the_matches():
    with pytest.raises(InputError, match=r"(?s)several.*hw:1,0.*hw:1,1"):
        match_device(DEVICES, "usb", "input")
