"""macOS: a Core Audio process tap on an output, through catap. Its audio comes in Python, and needs the GIL."""

import contextlib
import os
from typing import Any

import numpy as np

from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.errors import RtaecError
from rtaec.jit.kernels import prepare
from rtaec.live.desktop.choice import Choice
from rtaec.live.desktop.streams.endpoint_stream import Open, SystemStream
from rtaec.live.desktop.streams.endpoints import Endpoint
from rtaec.live.desktop.streams.miniaudio import Context
from rtaec.live.realtime.flows import Flow, serve
from rtaec.notices import Code, Notice
from rtaec.support.samples import Resampler

PATIENCE_S = 1.0  # for which the microphone waits while another thread holds the GIL; catap keeps 2.7 s at 48 kHz
GRANT = (
    "in System Settings, Privacy & Security, Screen & System Audio Recording, allow the terminal or application "
    "that runs rtaec, and then restart that"
)
_ERRORS = (OSError, RuntimeError, LookupError, ValueError)  # that catap raises


def _load_catap() -> Any:
    try:
        import catap
    except ImportError as error:
        raise RtaecError(
            f"tapping an output needs macOS 14.2 or later and the package catap ({error}); install that with "
            "pip install catap, or play through BlackHole and name it as the system audio"
        ) from error
    return catap


class _Capture:
    """One of catap's sessions. A change of the device's format, or sleep, ends it."""

    def __init__(self, catap: Any, endpoint: Endpoint, excluded: list[Any], flow: Flow, rate: int) -> None:
        self._flow, self._rate, self._serve = flow, rate, prepare(serve)
        self._resampler: Resampler | None = None
        self._session = catap.record_device(endpoint.key_text, exclude=excluded, on_buffer=self._take)
        self._session.start()

    def _take(self, buffer: Any) -> None:
        form, channels = buffer.format, self._flow.channels
        if form.is_float:
            samples = np.frombuffer(buffer.data, f"<f{form.bytes_per_sample}")
        else:  # packed integers of any width, whose upper 16 bits are enough
            upper = np.frombuffer(buffer.data, np.uint8).reshape(-1, form.bytes_per_sample)[:, -2:]
            samples = upper.copy().view("<i2") / 2**15
        frames = samples.reshape(-1, form.num_channels)[:, np.minimum(np.arange(channels), form.num_channels - 1)]
        self._resampler = self._resampler or Resampler(round(form.sample_rate), self._rate, channels)
        frames = self._resampler.convert(np.array(frames, np.float32, order="C"), last=False)
        if len(frames):
            self._serve(self._flow, frames, False)

    @property
    def running(self) -> bool:
        return not self._session.capture_failed

    def close(self) -> None:
        with contextlib.suppress(*_ERRORS):  # it raises again what made the capture fail
            self._session.close()


class ProcessTap(SystemStream):
    """It leaves out rtaec's own process, unless that `plays` on this output, which must be cancelled too."""

    def __init__(self, context: Context, choice: Choice[Endpoint], plays: bool) -> None:
        self._catap, self._plays = _load_catap(), plays
        super().__init__(context, choice, PATIENCE_S)

    def _open(self, context: Context, endpoint: Endpoint) -> Open:
        try:
            own = None if self._plays else self._catap.find_process_by_pid(os.getpid())
            return _Capture(self._catap, endpoint, [own] if own else [], self._flow, self.rate)
        except _ERRORS as error:
            raise RtaecError(f"cannot tap {endpoint.name} ({error}); {GRANT}") from error

    def denial(self) -> Notice | None:
        """For a tap that has given only zeros, which is all that macOS does without the permission."""
        with contextlib.suppress(*_ERRORS):
            playing = [each for each in self._catap.list_audio_processes() if each.is_outputting]
            if any(each.pid != os.getpid() for each in playing) or self._has_played():
                text = f"a program is playing, but the tap on {self.name} gives only zeros, as without permission; "
                return Notice(Code.NO_PERMISSION, text + GRANT)
        return None

    def _has_played(self) -> bool:
        return self._flow.junction.playout.inbox.posted.kind == QUEUED
