"""A stream on the sound system's device of choice, which is opened again when that changes or is replugged."""

import contextlib
import logging
import threading
from concurrent.futures import Future
from typing import Protocol

from rtaec.config import RATE_RANGE_HZ
from rtaec.errors import RtaecError
from rtaec.live.backend import STALL_S, Pulse
from rtaec.live.desktop.choice import Choice
from rtaec.live.desktop.streams import miniaudio
from rtaec.live.desktop.streams.endpoints import Endpoint
from rtaec.live.desktop.streams.miniaudio import Context
from rtaec.live.realtime.flows import MIC, SPEAKER, Flow
from rtaec.live.realtime.native import CLOSE_S

LOOK_EVERY_S = 0.3  # for a new default or a replug; miniaudio tells of neither
RETRY_LOOKS = 10  # between two attempts on a device that is listed, and will not open
OPEN_S = 60.0  # at most, for the first device; macOS may be asking the user for permission
DEAD_S = 2 * STALL_S  # without a callback from the microphone, even after it has been opened again
USUAL_RATE_HZ, USUAL_CHANNELS = 48000, 2  # for a device that takes any


class Open(Protocol):
    @property
    def running(self) -> bool: ...

    def close(self) -> None: ...


def _stream_rate(device_rate: int) -> int:
    """A faster device costs more for no gain, so it is converted; but not on macOS, where that is done linearly."""
    highest = RATE_RANGE_HZ[1] if miniaudio.PLATFORM == "darwin" else USUAL_RATE_HZ
    return min(device_rate or USUAL_RATE_HZ, highest)


class EndpointStream:
    """While there is no device, a silent one stands in, so that time goes on for the other streams.

    The stream keeps the first device's format, and the system converts that of any other.
    """

    def __init__(self, context: Context, choice: Choice[Endpoint], patience_s: float, pauses: bool = False) -> None:
        """One that `pauses` makes no callbacks while nothing plays."""
        self.rate = _stream_rate(context.rate(choice.first))
        self.channels = context.channels(choice.first) or USUAL_CHANNELS
        self._device_channels = 0  # of the open device, on macOS
        self.choice, self.patience_s, self._pauses = choice, patience_s, pauses
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run, daemon=True)
        self._opened, self._fault = Future[None](), ""

    @property
    def name(self) -> str:
        return self.choice.in_use

    def start(self, flow: Flow) -> None:
        self._flow = flow
        self._thread.start()
        try:
            self._opened.result(OPEN_S)
        except TimeoutError:
            raise RtaecError(f"{self.name} does not open; check that its sound server answers") from None
        self._alive = Pulse(flow.calls, 0, DEAD_S)

    def _open(self, context: Context, endpoint: Endpoint) -> Open:
        if miniaudio.PLATFORM == "darwin":
            self._device_channels = context.channels(endpoint)
            if (rate := context.rate(endpoint)) != self.rate:
                logging.getLogger("rtaec").warning(
                    "%s runs at %d Hz, and its conversion to %d Hz leaves more echo; restart rtaec, or set that rate "
                    "in Audio MIDI Setup", endpoint.name, rate, self.rate,
                )  # fmt: skip
        return context.open(endpoint, self._flow, self.rate, self.patience_s)

    def _has_changed(self, context: Context, endpoint: Endpoint) -> bool:
        """During a call in FaceTime or Safari, macOS gives other programs the built-in microphone's raw capsules."""
        if not self._device_channels:
            return False
        try:
            channels = context.channels(endpoint)
        except RtaecError:
            return False  # it is going, as the next listing will show
        if channels > self._device_channels and self._flow.role == MIC:
            logging.getLogger("rtaec").warning(
                "%s now has %d channels, as during a call in FaceTime or Safari, and may be much softer; "
                "use another microphone, or set agc_dbfs", endpoint.name, channels,
            )  # fmt: skip
        return channels != self._device_channels

    def _is_broken(self, context: Context, endpoint: Endpoint | None, device: Open | None, pulse: Pulse) -> bool:
        if device is None or endpoint is None:
            return False
        return not device.running or (pulse.stalled() and not self._pauses) or self._has_changed(context, endpoint)

    def _run(self) -> None:
        try:
            with Context() as context, Context(silent=True) as silence:
                self._follow(context, silence)
        except Exception as error:
            self._fault = str(error)
            if not self._opened.done():
                self._opened.set_exception(error)

    def _follow(self, context: Context, silence: Context) -> None:
        flow = self._flow
        key, failures, pulse = self.choice.first.key, 0, Pulse(flow.calls, 0)
        with contextlib.ExitStack() as held:
            device: Open | None = held.enter_context(contextlib.closing(self._open(context, self.choice.first)))
            self._opened.set_result(None)
            while not self._stop.wait(LOOK_EVERY_S):
                # The loudspeaker is mostly the tap's device, whose changes that stream announces.
                wanted = self.choice.update(context.endpoints(), announce=flow.role != SPEAKER)
                is_same = (wanted.key if wanted else b"") == key
                failures = failures + 1 if failures and is_same else 0
                is_due = failures % RETRY_LOOKS == RETRY_LOOKS - 1
                if is_same and not is_due and not self._is_broken(context, wanted, device, pulse):
                    continue
                held.close()
                key, device, flow.called_s = wanted.key if wanted else b"", None, 0.0
                try:
                    device, failures = self._open(context, wanted) if wanted else None, 0
                except RtaecError as error:
                    if not failures:
                        logging.getLogger("rtaec").warning("%s; rtaec keeps trying", error)
                    failures += 1
                held.callback((device or silence.open(None, flow, self.rate, self.patience_s)).close)
                pulse.restart()

    def fault(self) -> str | None:
        if self._flow.role == MIC and self._alive.stalled():
            return f"{self.name} delivers no more audio"
        return self._fault or None

    def close(self) -> bool:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(CLOSE_S)
        return not self._thread.is_alive()
