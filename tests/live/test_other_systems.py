"""Live audio as Windows and macOS have it, imitated from the sources of PortAudio and CPython."""

import ctypes
import pickle
import sys
import time
import types

import numpy as np
import pytest
from kit import RATE, level_db

from rtaec import InputError, LiveCanceller
from rtaec.jit.clock import Clock, now_s
from rtaec.live.cards import portaudio


class Wasapi:
    """sounddevice with a microphone and a loudspeaker that, unless asked to convert, take only their mixer's format."""

    class PortAudioError(Exception):
        pass

    WasapiSettings = types.SimpleNamespace
    _ffi = types.SimpleNamespace(cast=lambda _kind, address: address)
    MIXERS = (("input", 4, 44100), ("output", 6, 48000))

    def __init__(self):
        self.streams = {}

    def query_hostapis(self, _index):
        return {"name": "Windows WASAPI"}

    def query_devices(self, index=None):
        devices = [
            {"index": n, "name": kind, "hostapi": 0, "max_input_channels": 0, "max_output_channels": 0}
            | {f"max_{kind}_channels": channels, "default_samplerate": rate, f"default_low_{kind}_latency": 0.003}
            for n, (kind, channels, rate) in enumerate(self.MIXERS)
        ]
        return devices if index is None else devices[index]

    def check_input_settings(self, device, channels, _dtype, settings, rate):
        if (channels, rate) != self.MIXERS[device][1:] and not (settings and settings.auto_convert):
            raise self.PortAudioError("Invalid number of channels")

    check_output_settings = check_input_settings

    def _StreamBase(self, kind, rate, frames, device, channels, dtype, _latency, settings, callback, userdata):
        self.check_input_settings(device, channels, dtype, settings, rate)
        function = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 6)(callback)
        buffer = np.zeros((frames, channels), np.float32)

        def period():
            function(buffer.ctypes.data, buffer.ctypes.data, frames, 0, 0, userdata)
            return buffer.copy()

        self.streams[kind] = types.SimpleNamespace(
            rate=rate, period=period, buffer=buffer, active=True, start=list, close=list
        )
        return self.streams[kind]


def test_wasapi_converts_and_the_load_shows_without_a_threads_cpu_clock(monkeypatch):
    wasapi = Wasapi()
    monkeypatch.setattr(portaudio, "load_portaudio", lambda *_: wasapi)
    monkeypatch.delattr(time, "pthread_getcpuclockid", raising=False)
    with LiveCanceller("input", "output", config={"linear": True}) as live:
        mic, speaker = (wasapi.streams[kind] for kind in ("input", "output"))
        live.play(np.full(44100, 0.25))
        played = [(speaker.period(), mic.period())[0] for _ in range(100)]
        live.read(RATE)
    assert (mic.rate, speaker.rate) == (44100, 48000) and live.stats.real_time_factor > 0
    np.testing.assert_allclose(played[-1], 0.25, atol=1e-3)


@pytest.mark.parametrize("platform", [sys.platform, "win32"])
def test_the_clock_tells_seconds(monkeypatch, platform):
    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int64))
    def counter(ticks):
        ticks[0] = time.perf_counter_ns() // 100
        return 1

    def frequency(ticks):
        ticks._obj.value = 10**7

    kernel32 = types.SimpleNamespace(QueryPerformanceCounter=counter, QueryPerformanceFrequency=frequency)
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "CDLL", lambda name, real=ctypes.CDLL: kernel32 if name == "kernel32" else real(name))
        clock = Clock(platform=platform)
    first, began = now_s(clock), time.perf_counter()
    time.sleep(0.05)
    least, second = time.perf_counter() - began, now_s(clock)
    assert least - 1e-6 <= second - first < 60


def test_stop_playback_tells_the_seconds_heard_of_the_latest_reply(monkeypatch):
    wasapi = Wasapi()
    monkeypatch.setattr(portaudio, "load_portaudio", lambda *_: wasapi)
    second = np.full(RATE, 8192, "<i2").tobytes()
    with LiveCanceller("input", "output", sample_rate=RATE, config={"linear": True}) as live:

        def run(seconds):
            mic, speaker = (wasapi.streams[kind] for kind in ("input", "output"))
            return [(speaker.period(), mic.period())[0] for _ in range(round(100 * seconds))][-1]

        run(0.5)
        assert live.stop_playback() == 0
        live.play(second), live.play(second)
        np.testing.assert_allclose(run(1.5), 0.25, atol=1e-3)
        assert (live.stop_playback(), live.stop_playback()) == (pytest.approx(1.5), 0)
        for pause_s, more, heard_s in ((0.2, False, 1.3), (1, False, 0.3), (1, True, 1.3)):
            live.play(second, more=more)
            run(1 + pause_s)
            live.play(second)
            run(0.3)
            assert live.stop_playback() == pytest.approx(heard_s, abs=0.06)
        with pytest.raises(InputError, match="3 bytes"):
            live.play(b"odd")


def test_settings_change_before_and_while_it_runs(monkeypatch):
    wasapi = Wasapi()
    monkeypatch.setattr(portaudio, "load_portaudio", lambda *_: wasapi)
    live = LiveCanceller("input", "output", sample_rate=RATE, loudspeakers=0)
    live.set(denoise_db=20)
    with live:
        mic, rng = wasapi.streams["input"], np.random.default_rng(0)

        def hiss_db():
            for _ in range(3):
                for _ in range(100):
                    mic.buffer[:] = rng.normal(0, 0.003, mic.buffer.shape)
                    mic.period()
                clean = live.read(RATE * 9 // 10)
            return level_db(clean)

        denoised_db = hiss_db()
        live.set(denoise_db=0)
        assert hiss_db() > denoised_db + 15
        with pytest.raises(InputError, match="new canceller"):
            live.set(tail_ms=100)
        with pytest.raises(InputError, match="pickled"):
            pickle.dumps(live)


@pytest.mark.parametrize(
    "keys", [{"system_audio": 1.5}, {"system_audio": ""}, {"system_audio": True, "far_end_channels": [2]}]
)
def test_wrong_system_audio(keys):
    with pytest.raises(InputError, match="system_audio"):
        LiveCanceller(**keys)
