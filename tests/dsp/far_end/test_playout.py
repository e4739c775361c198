"""A queue that a device plays."""

import threading

import numpy as np
import pytest
from kit import RATE

from rtaec.dsp.far_end.inbox import QUEUE_POSITION
from rtaec.dsp.far_end.playout import play_out
from rtaec.live.realtime.playback import PLAYBACK_S, Playback

SOUND = np.arange(1, 100_001, dtype=np.float32)[:, None] / 2**17


def callback(playback, count=160):
    play_out(playback.playout, played := np.full((count, 1), np.nan, np.float32))
    return played


@pytest.mark.parametrize("stopped", [False, True])
def test_a_reply_keeps_its_start_though_the_device_moved_on_while_it_was_handed_over(stopped):
    playback = Playback("", 1, RATE, 0)
    playback.play(-SOUND[: None if stopped else 100], RATE)
    callback(playback, RATE)
    playback.playout.inbox.counters[QUEUE_POSITION] -= 300  # as the sender read it, two callbacks ago
    if stopped:
        playback.stop()
    playback.play(SOUND[:200], RATE)
    np.testing.assert_array_equal(callback(playback, 300), np.pad(SOUND[:200], ((0, 100), (0, 0))))
    assert not playback.is_playing and playback.stop() == 200 / RATE


def test_a_racing_device_plays_every_frame_once_and_in_order():
    playback, played = Playback("", 1, RATE, 0), []
    sender = threading.Thread(target=lambda: [playback.play(piece, RATE) for piece in np.array_split(SOUND, 2000)])
    sender.start()
    while sender.is_alive() or playback.is_playing:
        if playback.is_playing or playback.playout.position < playback.playout.taken + RATE:  # a real one is no faster
            played.append(callback(playback))
    frames = np.concatenate(played)
    np.testing.assert_array_equal(frames[frames != 0], SOUND[:, 0])


def test_what_plays_is_clipped_and_finite_and_the_space_is_told_at_any_rate():
    playback = Playback("", 1, RATE, 0)
    playback.play(np.float32([[3], [np.nan], [-2], [0.5]]), RATE)
    assert callback(playback, 5)[:, 0].tolist() == [1, 0, -1, 0.5, 0]
    playback.play(SOUND[:48000], 24000)
    assert playback.space(8000) == pytest.approx((PLAYBACK_S - 2) * 8000, abs=2)
