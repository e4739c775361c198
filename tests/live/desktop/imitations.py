"""Run rtaec as on Windows or macOS, with their libraries imitated on a PulseAudio server.

python imitations.py win32|darwin [TROUBLE] -- rtaec's arguments

miniaudio is the real one, with its PulseAudio back end in the place of the system's. The loopback follows
miniaudio.h 0.11, and catap its release 0.6.
"""

import ctypes
import itertools
import os
import re
import subprocess
import sys
import threading
import types

import miniaudio
from miniaudio import ffi, lib

from rtaec.cli.main import main
from rtaec.live.desktop.streams import miniaudio as ours

DATA_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint32)


class OnPulseAudio:
    """miniaudio's `lib`. Its loopback takes an output's id, and makes no callbacks while that is silent."""

    ma_backend_wasapi = ma_backend_coreaudio = lib.ma_backend_pulseaudio

    def __init__(self, trouble):
        self._trouble, self._kept = trouble, []

    def __getattr__(self, name):
        return getattr(lib, name)

    def ma_device_init(self, context, config, device):
        if config.deviceType == lib.ma_device_type_capture and self._trouble == "no-microphone":
            return lib.MA_ACCESS_DENIED
        if config.deviceType == lib.ma_device_type_loopback:
            assert ours.PLATFORM == "win32"
            monitor, channels = ffi.new("ma_device_id*"), config.capture.channels
            name = ffi.string(ffi.cast("char*", config.capture.pDeviceID)) + b".monitor"
            ffi.memmove(monitor, name, len(name))
            deliver = DATA_CALLBACK(int(ffi.cast("intptr_t", config.dataCallback)))

            @DATA_CALLBACK
            def unless_silent(device, output, captured, frames):
                if any(ctypes.string_at(captured, 4 * channels * frames)):
                    deliver(device, output, captured, frames)

            self._kept += [monitor, unless_silent]
            config.deviceType, config.capture.pDeviceID = lib.ma_device_type_capture, monitor
            config.dataCallback = ffi.cast("ma_device_data_proc", ctypes.cast(unless_silent, ctypes.c_void_p).value)
        return lib.ma_device_init(context, config, device)


def pactl(*words):
    return subprocess.run(["pactl", *words], capture_output=True, text=True).stdout


class RecordingSession:
    """Buffers of the device's own format come on a Python thread: zeros in silence, without permission, or if stuck."""

    def __init__(self, device, on_buffer, trouble):
        self._device, self._on_buffer, self._trouble, self.capture_failed = device, on_buffer, trouble, False

    def start(self):
        rates = {row.split()[1]: row.split()[5] for row in pactl("list", "short", "sinks").splitlines()}
        if self._device not in rates:
            raise LookupError(f"No audio device found matching '{self._device}'")
        rate = int(rates[self._device].removesuffix("Hz"))
        self._format = types.SimpleNamespace(sample_rate=float(rate), num_channels=2, bytes_per_sample=4, is_float=True)
        form = ["--raw", "--format=float32le", f"--rate={rate}", "--channels=2", "--latency-msec=10"]
        self._recorder = subprocess.Popen(["parec", "-d", f"{self._device}.monitor", *form], stdout=subprocess.PIPE)
        self._worker = threading.Thread(target=self._work)
        self._worker.start()

    def _work(self):
        frames = 0
        while len(data := self._recorder.stdout.read(8 * 512)) == 8 * 512:
            if self._trouble == "sleep" and frames > self._format.sample_rate:
                self.capture_failed = True
                return
            data, frames = bytes(len(data)) if self._trouble in ("denied", "stuck") else data, frames + 512
            self._on_buffer(types.SimpleNamespace(data=data, frame_count=512, format=self._format))

    def close(self):
        assert threading.current_thread() is not self._worker
        self._recorder.kill()
        self._worker.join()
        self._recorder.wait()
        if self.capture_failed:
            raise RuntimeError("Failed to close recording session")


def playing_processes():
    """What plays into the air is the simulated room, and no program."""
    air = re.search(r"(\d+)\tair\t", pactl("list", "short", "sinks"))[1]
    streams = re.findall(r'Sink: (\d+).*?application.process.id = "(\d+)"', pactl("list", "sink-inputs"), re.DOTALL)
    return [int(pid) for sink, pid in streams if sink != air]


def fake_catap(trouble):
    troubles = itertools.repeat(trouble) if trouble == "denied" else iter([trouble])

    def process(pid):
        return types.SimpleNamespace(audio_object_id=pid + 1, pid=pid, is_outputting=True)

    def record_device(device, output_path=None, *, exclude=(), on_buffer=None):
        left_out = [each.pid for each in exclude] == [os.getpid()]
        print(f"tap on {device}, {'without' if left_out else 'with'} our process", file=sys.stderr, flush=True)
        return RecordingSession(device, on_buffer, next(troubles, None))

    return types.SimpleNamespace(
        record_device=record_device,
        find_process_by_pid=process,
        list_audio_processes=lambda: [process(pid) for pid in playing_processes()],
    )


if __name__ == "__main__":
    split = sys.argv.index("--")
    ours.PLATFORM, trouble = [*sys.argv[1:split], None][:2]
    miniaudio.lib = OnPulseAudio(trouble)
    sys.modules["catap"] = None if trouble == "old" else fake_catap(trouble)
    sys.exit(main(sys.argv[split + 1 :]))
