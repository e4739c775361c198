"""A JACK client with plain ports and a compiled process callback, on jackd or on PipeWire."""

import ctypes
import ctypes.util
from typing import Any

import numpy as np

from rtaec.dsp.far_end.playout import Playout, play_out
from rtaec.dsp.maths.vectors import clear
from rtaec.errors import RtaecError
from rtaec.jit.atomics import release
from rtaec.jit.foreign import CInt, CUint32, address_of, call, frames_at
from rtaec.jit.kernels import Kernel, callback
from rtaec.jit.state import Indices, Matrix, State, zeros
from rtaec.live.backend import Pulse
from rtaec.live.realtime.native import closes_in_time
from rtaec.live.realtime.pipeline import DROPOUTS, FRAMES, PIECE, XRUNS, Pipeline, copy_columns, hand_over
from rtaec.live.realtime.ring import READ, discard_before, get

CLIENT = "rtaec"
_NO_START_SERVER, _IS_INPUT, _IS_OUTPUT = 1, 1, 2
_AUDIO = b"32 bit float mono audio"
_POINTER, _TEXT = ctypes.c_void_p, ctypes.c_char_p
_FUNCTIONS: dict[str, tuple[Any, list[Any]]] = {
    "jack_client_open": (_POINTER, [_TEXT, ctypes.c_int, _POINTER]),
    "jack_get_sample_rate": (ctypes.c_uint32, [_POINTER]),
    "jack_port_register": (_POINTER, [_POINTER, _TEXT, _TEXT, ctypes.c_ulong, ctypes.c_ulong]),
    "jack_set_process_callback": (ctypes.c_int, [_POINTER, _POINTER, _POINTER]),
    "jack_set_xrun_callback": (ctypes.c_int, [_POINTER, _POINTER, _POINTER]),
    "jack_activate": (ctypes.c_int, [_POINTER]),
    "jack_client_close": (ctypes.c_int, [_POINTER]),
}


class Ports(State):
    pipeline: Pipeline
    inputs: Indices  # port handles: microphones, then far end
    outputs: Indices
    get_buffer: int  # the address of jack_port_get_buffer
    least_lag: int  # frames that the worker gets for a block, when a period is shorter
    clean: Matrix  # scratch


@callback
def _process(frames: CUint32, ports: Ports) -> CInt:
    """The output is always the same number of frames old: late ones are skipped, so latency cannot grow."""
    count = int(np.int64(frames))
    pipeline, monitor = ports.pipeline, ports.pipeline.monitor[0]
    for start in range(0, count, PIECE):
        size, due = min(PIECE, count - start), pipeline.counters[FRAMES] - max(count, ports.least_lag)
        clean = ports.clean[:size]
        discard_before(monitor, due)
        early = min(size, max(0, monitor.counters[READ] - due))
        clear(clean)
        if early + get(monitor, clean[early:]) < size:
            release(pipeline.counters, DROPOUTS, pipeline.counters[DROPOUTS] + 1)
        for column in range(len(ports.inputs)):
            buffer = frames_at(call(ports.get_buffer, ports.inputs[column], count), count, 1)
            copy_columns(buffer[start : start + size], 0, pipeline.rows, column, 1)
        for column in range(len(ports.outputs)):
            buffer = frames_at(call(ports.get_buffer, ports.outputs[column], count), count, 1)
            copy_columns(clean, column, buffer[start:], 0, 1)
        hand_over(pipeline, size)
    return 0


class PlayerPorts(State):
    playout: Playout
    linked: bool  # until then the queue waits, so that its start is not lost
    outputs: Indices
    get_buffer: int
    played: Matrix  # scratch


@callback
def _play(frames: CUint32, ports: PlayerPorts) -> CInt:
    count = int(np.int64(frames))
    for start in range(0, count, PIECE):
        played = ports.played[: count - start]
        if ports.linked:
            play_out(ports.playout, played)
        for column in range(len(ports.outputs)):
            buffer = frames_at(call(ports.get_buffer, ports.outputs[column], count), count, 1)
            copy_columns(played, column, buffer[start:], 0, 1)
    return 0


@callback
def _xrun(ports: Ports) -> CInt:
    counters = ports.pipeline.counters
    release(counters, XRUNS, counters[XRUNS] + 1)
    return 0


class _Client:
    def __init__(self, client_name: str, library: str | None) -> None:
        try:
            self._jack = ctypes.CDLL(library or ctypes.util.find_library("jack") or "libjack.so.0")
        except OSError as error:
            raise RtaecError("--jack needs JACK's library; on Debian or Ubuntu: sudo apt install jackd2") from error
        for name, (result, arguments) in _FUNCTIONS.items():
            getattr(self._jack, name).restype, getattr(self._jack, name).argtypes = result, arguments
        self._client = self._jack.jack_client_open(client_name.encode(), _NO_START_SERVER, None)
        if not self._client:
            raise RtaecError("no JACK server is running; start jackd, or on PipeWire use: pw-jack rtaec run --jack")
        self.rate = self.present_rate()
        self.client_name = client_name

    def _register(self, name: str, count: int, direction: int) -> list[int]:
        names = (f"{name}_{number + 1}".encode() for number in range(count))
        ports = [self._jack.jack_port_register(self._client, port, _AUDIO, direction, 0) for port in names]
        if not all(ports):
            raise RtaecError("the JACK server refused more ports; restart it with a higher --port-max")
        return ports

    def _activate(self, process: Kernel, ports: State) -> None:
        self._ports = ports
        self._jack.jack_set_process_callback(self._client, process.c_address(), ports.address)
        if self._jack.jack_activate(self._client):
            raise RtaecError("the JACK server would not start the client; see the server's messages")

    def present_rate(self) -> int:
        return int(self._jack.jack_get_sample_rate(self._client))

    def close(self, dead: bool) -> bool:
        """False if the client had to be left open, in which case the callback's state must stay alive."""
        return not dead and closes_in_time(lambda: self._jack.jack_client_close(self._client))


class Jack(_Client):
    """Ports mic_N and far_end_N in, and out_N out."""

    monitors, playback, captured, tapped = True, None, False, None

    def __init__(self, microphones: int, loudspeakers: int, library: str | None = None, client: str = CLIENT) -> None:
        super().__init__(client, library)
        self.microphones, self.loudspeakers, self.name = microphones, loudspeakers, "the JACK server"

    def silence_notice(self) -> None:
        return None

    def open(self, pipeline: Pipeline, block: int) -> None:
        ports, outputs = Ports(), pipeline.out.shape[1]
        inputs = self._register("mic", self.microphones, _IS_INPUT) + self._register(
            "far_end", self.loudspeakers, _IS_INPUT
        )
        ports.inputs = np.array(inputs, np.int64)
        ports.outputs = np.array(self._register("out", outputs, _IS_OUTPUT), np.int64)
        ports.pipeline, ports.clean, ports.least_lag = pipeline, zeros(PIECE, outputs), block // 2
        ports.get_buffer = address_of(self._jack.jack_port_get_buffer)
        self._jack.jack_set_xrun_callback(self._client, _xrun.c_address(), ports.address)
        self._activate(_process, ports)
        self._pulse = Pulse(pipeline.counters, FRAMES)

    def fault(self) -> str | None:
        return f"{self.name} delivers no more audio" if self._pulse.stalled() else None


class Player(_Client):
    """Ports out_N. It is a client of its own, since one that plays into what it taps would make a loop of the graph."""

    def open(self, playout: Playout) -> None:
        self.ports = PlayerPorts()
        ports, channels = self.ports, playout.inbox.channels
        ports.playout, ports.played = playout, zeros(PIECE, channels)
        ports.outputs = np.array(self._register("out", channels, _IS_OUTPUT), np.int64)
        ports.get_buffer = address_of(self._jack.jack_port_get_buffer)
        self._activate(_play, ports)
