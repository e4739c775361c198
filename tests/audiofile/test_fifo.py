"""A FIFO as the far end of a run that outlasts its writers."""

import io
import os
import threading

import numpy as np
import pytest
import soundfile
from kit import RATE, not_on_windows

from rtaec.audiofile.reader import RawFormat
from rtaec.live.commands.far_end import FarEnd

pytestmark = not_on_windows("it has no FIFOs")


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "replies")
    return tmp_path / "replies"


def wav(audio, rate):
    soundfile.write(file := io.BytesIO(), audio, rate, "FLOAT", format="WAV")
    return file.getvalue()


def test_no_writer_is_lost_however_soon_it_follows_another(fifo, rng):
    replies = rng.integers(1, 2**15, (200, 300), np.int16)
    far_end = FarEnd([fifo], RawFormat(RATE), None, None, repeats=True)  # it needs no writer to tell its channels
    threading.Thread(target=lambda: [fifo.write_bytes(reply.tobytes()) for reply in replies], daemon=True).start()
    sources, played = far_end.sources(RATE), []
    while len(played) < replies.size:
        played += list(next(sources).read(replies.size - len(played))[:, 0])
    far_end.close()
    np.testing.assert_array_equal(played, replies.ravel() / 2**15)


def test_each_wav_may_have_its_own_format_and_what_is_no_audio_is_skipped(fifo, caplog):
    first = threading.Thread(target=fifo.write_bytes, args=[wav(np.full((800, 2), 0.5), RATE)])
    first.start()
    far_end = FarEnd([fifo], RawFormat(), None, None, repeats=True)
    sources = far_end.sources(RATE)
    assert far_end.channels == 2 and far_end.seconds is None and next(sources).read(RATE).shape == (800, 2)
    first.join()

    def write_both():
        fifo.write_bytes(b"no audio" * 20000)
        threading.Event().wait(0.3)
        fifo.write_bytes(wav(np.full(2400, 0.25), 3 * RATE))

    threading.Thread(target=write_both, daemon=True).start()
    played = next(sources).read(RATE)
    far_end.close()
    assert played.shape == (800, 2) and "not audio" in caplog.text
    np.testing.assert_allclose(played[400], 0.25, atol=0.01)
