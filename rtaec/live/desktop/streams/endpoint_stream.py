"""A stream on the sound system's device of choice, which is opened again when that changes or is replugged."""

import contextlib
import logging
import threading
from concurrent.futures import Future
from typing import Protocol

from rtaec.errors import RtaecError
from rtaec.live.backend import STALL_S, Pulse
from rtaec.live.desktop.choice import Choice
from rtaec.live.desktop.streams.endpoints import Endpoint
from rtaec.live.desktop.streams.miniaudio import Context
from rtaec.live.realtime.flows import MIC, SPEAKER, Flow
from rtaec.live.realtime.native import CLOSE_S

LOOK_EVERY_S = 0.3  # for a new default or a replug; miniaudio tells of neither
RETRY_LOOKS = 10  # between two attempts on a device that is listed, and will not open
OPEN_S = 60.0  # at most, for the first device; macOS may be asking the user for permission
DEAD_S = 2 * STALL_S  # without a callback from the microphone, even after it has been opened again
USUAL_RATE_HZ, USUAL_CHANNELS = 48000, 2  # for a device that takes any; a faster one is converted by the system


class Open(Protocol):
    @property
    def running(self) -> bool: ...

    def close(self) -> None: ...


class SystemStream:
    """While there is no device, a silent one stands in, so that time goes on for the other streams.

    The stream keeps the first device's format, and the system converts that of any other.
    """

    def __init__(self, context: Context, choice: Choice[Endpoint], patience_s: float, pauses: bool = False) -> None:
        """One that `pauses` makes no callbacks while nothing plays."""
        rate, channels = context.native_format(choice.first)
        self.rate, self.channels = min(rate or USUAL_RATE_HZ, USUAL_RATE_HZ), channels or USUAL_CHANNELS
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
        return context.open(endpoint, self._flow, self.rate, self.patience_s)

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
                broken = device is not None and (not device.running or (pulse.stalled() and not self._pauses))
                failures = failures + 1 if failures and wanted is not None and wanted.key == key else 0
                if (wanted.key if wanted else b"") == key and not broken and failures % RETRY_LOOKS != RETRY_LOOKS - 1:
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
