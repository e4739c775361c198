"""macOS: a Core Audio process tap on an output, through catap. Its audio comes in Python, and needs the GIL."""

import contextlib
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.errors import RtaecError
from rtaec.jit.kernels import prepare
from rtaec.live.desktop.choice import Choice
from rtaec.live.desktop.streams.endpoint_stream import EndpointStream, Open
from rtaec.live.desktop.streams.endpoints import Endpoint
from rtaec.live.desktop.streams.miniaudio import Context
from rtaec.live.realtime.flows import Flow, serve
from rtaec.notices import Code, Notice
from rtaec.support.samples import Resampler

PATIENCE_S = 1.0  # for which the microphone waits while another thread holds the GIL; catap keeps 2.7 s at 48 kHz
FIRST_ZEROS_S, LONGEST_ZEROS_S = 5.0, 60.0  # before a tap is rebuilt; the first outlasts a pause between two songs
GRANT = (
    "in System Settings, Privacy & Security, Screen & System Audio Recording, allow the terminal or application "
    "that runs rtaec, and then restart that. macOS never asks for iTerm2, Ghostty or kitty, so add such a terminal to "
    "that list with its + button"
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


def _others_play(catap: Any) -> bool:
    """They may well be playing zeros."""
    with contextlib.suppress(*_ERRORS):
        return any(each.is_outputting and each.pid != os.getpid() for each in catap.list_audio_processes())
    return False


def _folded(samples: NDArray[Any], channels: int) -> NDArray[np.float32]:
    """Mono goes to both sides, and channels for which there is no room, such as 5.1's centre, are mixed in."""
    frames = np.zeros((len(samples), channels), np.float32)
    for number in range(max(samples.shape[1], channels)):
        frames[:, number % channels] += samples[:, number % samples.shape[1]]
    return frames


class _Zeros:
    """A tap can give only zeros until it is rebuilt. So can a program in a quiet call, so each wait is longer."""

    def __init__(self) -> None:
        self._seconds, self._limit_s = 0.0, FIRST_ZEROS_S

    def note(self, samples: NDArray[Any], rate: float) -> None:
        if samples.any():
            self._seconds, self._limit_s = 0.0, FIRST_ZEROS_S
        else:
            self._seconds += len(samples) / rate

    def are_suspect(self, catap: Any) -> bool:
        if self._seconds < self._limit_s or not _others_play(catap):
            return False
        self._seconds, self._limit_s = 0.0, min(2 * self._limit_s, LONGEST_ZEROS_S)
        return True


class _Capture:
    """One of catap's sessions. A change of the device's format, or sleep, ends it."""

    def __init__(
        self, catap: Any, endpoint: Endpoint, excluded: list[Any], flow: Flow, rate: int, zeros: _Zeros
    ) -> None:
        self._catap, self._zeros = catap, zeros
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
        frames = _folded(samples.reshape(-1, form.num_channels), channels)
        self._zeros.note(frames, form.sample_rate)
        self._resampler = self._resampler or Resampler(round(form.sample_rate), self._rate, channels)
        frames = self._resampler.convert(frames, last=False)
        if len(frames):
            self._serve(self._flow, frames, False)

    @property
    def running(self) -> bool:
        return not (self._session.capture_failed or self._zeros.are_suspect(self._catap))

    def close(self) -> None:
        with contextlib.suppress(*_ERRORS):  # it raises again what made the capture fail
            self._session.close()


class ProcessTap(EndpointStream):
    """It leaves out rtaec's own process, unless that `plays` on this output, which must be cancelled too."""

    def __init__(self, context: Context, choice: Choice[Endpoint], plays: bool) -> None:
        self._catap, self._plays, self._zeros = _load_catap(), plays, _Zeros()
        super().__init__(context, choice, PATIENCE_S)

    def _open(self, context: Context, endpoint: Endpoint) -> Open:
        try:
            own = None if self._plays else self._catap.find_process_by_pid(os.getpid())
            return _Capture(self._catap, endpoint, [own] if own else [], self._flow, self.rate, self._zeros)
        except _ERRORS as error:
            raise RtaecError(f"cannot tap {endpoint.name} ({error}); {GRANT}") from error

    def denial(self) -> Notice | None:
        """For a tap that has given only zeros, which is all that macOS does without the permission."""
        if self._has_played():
            text = f"rtaec has played, but the tap on {self.name} gives only zeros, as without permission; "
            return Notice(Code.NO_PERMISSION, text + GRANT)
        if _others_play(self._catap):
            text = f"the tap on {self.name} has given only zeros so far; if you hear a program play there, then "
            return Notice(Code.FAR_END_SILENT, text + GRANT)
        return None

    def _has_played(self) -> bool:
        return self._flow.junction.playout.inbox.posted.kind == QUEUED
