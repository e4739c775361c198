"""examples/voice_agent.py on a clocked card, whose time moves on whenever both of the example's threads wait."""

import runpy
import sys
import threading
import types
from unittest import mock

import numpy as np
import soundfile
from clocked import FRAME, OUT_RATE, Card
from kit import RATE, ROOT


class Device(Card):
    """Stands in for both of sounddevice's blocking streams."""

    samplerate, now_s = OUT_RATE, 0.0

    def __init__(self):
        super().__init__(20, 0.03)
        self._turn, self._wake_s, self._frames = threading.Condition(), None, 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def wait_until(self, time_s):
        with self._turn:
            self._wake_s = time_s
            self._turn.notify_all()
            self._turn.wait_for(lambda: self._wake_s is None, 60)

    def write(self, sound):
        self.wait_until(self.put(sound))

    def read(self, count):
        start, self._frames = self._frames, self._frames + count
        with self._turn:
            while self._turn.wait_for(lambda: self._wake_s is not None, 1) and self._wake_s < self._frames / RATE:
                self.now_s, self._wake_s = max(self.now_s, self._wake_s), None
                self._turn.notify_all()
            self.now_s = self._frames / RATE
        return self.frame(start)[:FRAME, None].astype(np.float32), False


def test_only_the_reply_that_the_user_talks_over_is_stopped(tmp_path, monkeypatch, capsys):
    device, paths = Device(), [str(tmp_path / f"{number}.wav") for number in range(4)]
    device.talk(9.0, 0.7)
    for path in paths:
        soundfile.write(path, device.reply(3), OUT_RATE)
    streams = dict.fromkeys(("InputStream", "OutputStream"), lambda *_, **__: device)
    sounddevice = types.SimpleNamespace(**streams, query_devices=lambda *_: {"default_samplerate": RATE})
    monkeypatch.setitem(sys.modules, "sounddevice", sounddevice)
    main = runpy.run_path(str(ROOT / "examples" / "voice_agent.py"))["main"]
    with mock.patch("time.sleep", lambda seconds: device.wait_until(device.now_s + seconds)):
        main("card", *paths)
    endings = [line.split(": ")[1] for line in capsys.readouterr().out.splitlines()]
    assert endings[:2] == ["played to the end"] * 2 == [endings[3]] * 2
    assert 1.0 < float(endings[2].split()[2]) < 1.8
