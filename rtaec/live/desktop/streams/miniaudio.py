"""PulseAudio, WASAPI and Core Audio through miniaudio's C interface, which takes a compiled callback."""

import dataclasses
import math
import sys
from typing import Any, NoReturn, Self

import numpy as np

from rtaec.errors import RtaecError
from rtaec.jit.foreign import CUint32, Pointer, frames_at
from rtaec.jit.kernels import callback
from rtaec.jit.state import State
from rtaec.live.cards.formats import PERIOD_S
from rtaec.live.desktop.choice import Role
from rtaec.live.desktop.setup import MONITOR
from rtaec.live.desktop.streams.channel_maps import nearest_order
from rtaec.live.desktop.streams.endpoints import TITLES, Endpoint, Endpoints
from rtaec.live.realtime.flows import SPEAKER, Flow, serve

PLATFORM = sys.platform if sys.platform in TITLES else "linux"  # the other Unixes have PulseAudio too
USER_DATA_AT = 48  # bytes into an ma_device
# For a period that its engine can keep, 10 ms at most, WASAPI ignores the buffer that is asked for, and gives 22 ms.
WASAPI_PERIOD_S = 2 * PERIOD_S
_BACKENDS = {"linux": "pulseaudio", "win32": "wasapi", "darwin": "coreaudio"}
_NO_SERVER = {
    "linux": "system audio needs a sound server, and none answers; start PipeWire or PulseAudio for this user. "
    "PipeWire needs its JACK library or its PulseAudio service; on Debian or Ubuntu: "
    "sudo apt install pipewire-jack, or pipewire-pulse and libpulse0",
    "win32": "Windows gives no access to its audio devices; start the service Windows Audio",
    "darwin": "macOS gives no access to its audio devices; restart Core Audio with: sudo killall coreaudiod",
}


class _Head(State):
    """Laid over the start of C's ma_device, in slots of 8 bytes."""

    context: int
    type_and_rate: int
    state: int
    on_data: int
    on_notification: int
    on_stop: int
    flow: Flow  # pUserData


@callback
def _on_data(device: _Head, output: Pointer, captured: Pointer, frames: CUint32) -> None:
    flow, count = device.flow, int(np.int64(frames))
    serve(flow, frames_at(output if flow.role >= SPEAKER else captured, count, flow.channels), False)


def load_miniaudio() -> tuple[Any, Any]:
    remedy = "install it with: pip install --force-reinstall 'miniaudio>=1.73,<1.74'"
    try:
        from miniaudio import ffi, lib
    except ImportError as error:
        raise RtaecError(f"system audio needs the package miniaudio ({error}); {remedy}") from error
    if ffi.offsetof("ma_device", "pUserData") != USER_DATA_AT:
        raise RtaecError(f"this release of the package miniaudio is not the one that rtaec knows; {remedy}")
    return ffi, lib


def least_buffer_s() -> float:
    return 2 * WASAPI_PERIOD_S if PLATFORM == "win32" else 0.0


def _period_s(plays: bool, buffer_s: float) -> float:
    if PLATFORM == "win32":
        return WASAPI_PERIOD_S
    if PLATFORM == "linux" and plays:
        return buffer_s  # miniaudio makes one period the whole buffer
    return min(PERIOD_S, buffer_s)


@dataclasses.dataclass
class OpenDevice:
    lib: Any
    device: Any

    @property
    def running(self) -> bool:
        return bool(self.lib.ma_device_is_started(self.device))

    def close(self) -> None:
        self.lib.ma_device_stop(self.device)  # without this, the next call waits for ever on a device that has gone
        self.lib.ma_device_uninit(self.device)


class Context:
    """A connection to the sound system, for the thread that made it: Windows starts COM for each thread.

    A `silent` one has only a device that keeps time, gives zeros and plays nowhere.
    """

    def __init__(self, silent: bool = False) -> None:
        ffi, lib = self._ffi, self._lib = load_miniaudio()
        backend = getattr(lib, f"ma_backend_{'null' if silent else _BACKENDS[PLATFORM]}")
        config, self._name = lib.ma_context_config_init(), ffi.new("char[]", b"rtaec")
        config.pulse.pApplicationName, self._context = self._name, ffi.new("ma_context*")
        if lib.ma_context_init(ffi.new("ma_backend[]", [backend]), 1, ffi.addressof(config), self._context):
            raise RtaecError(_NO_SERVER[PLATFORM])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._lib.ma_context_uninit(self._context)

    def _endpoint(self, info: Any, role: Role) -> Endpoint:
        label = self._ffi.string(info.name).decode(errors="replace")
        key = bytes(self._ffi.buffer(self._ffi.addressof(info, "id")))
        found = Endpoint(name=label, role=role, key=key, is_default=bool(info.isDefault))
        return dataclasses.replace(found, name=found.key_text, description=label) if PLATFORM == "linux" else found

    def endpoints(self) -> Endpoints:
        outputs, inputs = (self._ffi.new("ma_device_info**") for _ in range(2))
        counts = self._ffi.new("ma_uint32[2]")
        if self._lib.ma_context_get_devices(self._context, outputs, counts, inputs, counts + 1):
            raise RtaecError(f"{TITLES[PLATFORM]} does not answer")
        found = [self._endpoint(outputs[0][n], "sink") for n in range(counts[0])]
        return Endpoints(PLATFORM, found + [self._endpoint(inputs[0][n], "source") for n in range(counts[1])])

    def _id(self, key: bytes) -> Any:
        device_id = self._ffi.new("ma_device_id*")
        self._ffi.memmove(device_id, key, min(len(key), self._ffi.sizeof("ma_device_id")))
        return device_id

    def _refuse(self, name: str, result: int) -> NoReturn:
        remedy = "check that it is plugged in, and that no program has it to itself"
        if result == self._lib.MA_ACCESS_DENIED:
            remedy = "let this program use the microphone, in the system's privacy settings"
        reason = self._ffi.string(self._ffi.cast("ma_result", result)).removeprefix("MA_").replace("_", " ").lower()
        raise RtaecError(f"cannot open {name} ({reason}); {remedy}")

    def _kind(self, endpoint: Endpoint) -> Any:
        return self._lib.ma_device_type_playback if endpoint.role == "sink" else self._lib.ma_device_type_capture

    def _info(self, endpoint: Endpoint) -> Any:
        info = self._ffi.new("ma_device_info*")
        kind, device_id = self._kind(endpoint), self._id(endpoint.key)
        if result := self._lib.ma_context_get_device_info(self._context, kind, device_id, info):
            self._refuse(endpoint.name, result)
        return info

    def _initialised(self, config: Any, name: str) -> Any:
        device = self._ffi.new("ma_device*")
        if result := self._lib.ma_device_init(self._context, self._ffi.addressof(config), device):
            self._refuse(name, result)
        return device

    def channels(self, endpoint: Endpoint) -> int:
        """0 if the device takes any number."""
        info = self._info(endpoint)
        return int(info.nativeDataFormats[0].channels)

    def rate(self, endpoint: Endpoint) -> int:
        """That it runs at; 0 if it takes any. Core Audio lists all on offer, so there the device must be opened."""
        if PLATFORM != "darwin":
            info = self._info(endpoint)
            return int(info.nativeDataFormats[0].sampleRate)
        config, device_id = self._lib.ma_device_config_init(self._kind(endpoint)), self._id(endpoint.key)
        config.playback.pDeviceID = config.capture.pDeviceID = device_id
        device = self._initialised(config, endpoint.name)
        rate = int(device.sampleRate)
        self._lib.ma_device_uninit(device)
        return rate

    def _stream_config(self, kind: Any, flow: Flow, rate: int, buffer_s: float) -> Any:
        config, plays = self._lib.ma_device_config_init(kind), flow.role >= SPEAKER
        side, period_s = config.playback if plays else config.capture, _period_s(plays, buffer_s)
        side.format, side.channels = self._lib.ma_format_f32, flow.channels
        config.sampleRate, config.periodSizeInFrames = rate, round(period_s * rate)
        config.periods = math.ceil(buffer_s / period_s) + 1
        config.wasapi.usage = self._lib.ma_wasapi_usage_pro_audio  # which gives its thread the priority of audio
        config.noFixedSizedCallback = True  # cutting a burst into periods would blur the time of its arrival
        config.dataCallback = self._ffi.cast("ma_device_data_proc", _on_data.c_address())
        config.pUserData = self._ffi.cast("void*", flow.address)
        return config

    def open(self, endpoint: Endpoint | None, flow: Flow, rate: int, buffer_s: float) -> OpenDevice:
        """Start a stream. To capture from an output is to tap it."""
        lib, plays = self._lib, flow.role >= SPEAKER
        kind, key = lib.ma_device_type_playback if plays else lib.ma_device_type_capture, endpoint and endpoint.key
        if endpoint is not None and endpoint.role == "sink" and not plays:
            if PLATFORM == "win32":
                kind = lib.ma_device_type_loopback
            else:
                key = (endpoint.name + MONITOR).encode()
        config, device_id = self._stream_config(kind, flow, rate, buffer_s), self._id(key) if key else self._ffi.NULL
        config.playback.pDeviceID = config.capture.pDeviceID = device_id
        blank = self._ffi.new("ma_channel[]", flow.channels)  # or miniaudio would remix to a standard order of its own
        config.playback.pChannelMap = config.capture.pChannelMap = blank
        if endpoint is not None and PLATFORM == "linux":
            config.pulse.channelMap = nearest_order(endpoint.name + (MONITOR if endpoint.role == "sink" else ""))
        name = endpoint.name if endpoint else "a silent device"
        device = self._initialised(config, name)
        if result := lib.ma_device_start(device):
            lib.ma_device_uninit(device)
            self._refuse(name, result)
        return OpenDevice(lib, device)
