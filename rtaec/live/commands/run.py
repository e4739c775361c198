"""Supervising an unattended run: feed the loudspeakers, write the files, and end cleanly."""

import contextlib
import dataclasses
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.reader import Source
from rtaec.audiofile.recorded_run import recorder
from rtaec.audiofile.writer import audio_writer
from rtaec.engine.running import Aligner
from rtaec.engine.stats import Stats
from rtaec.errors import RtaecError
from rtaec.live.commands.status import Status
from rtaec.live.session import Session
from rtaec.support.signals import STOP_SIGNALS

POLL_S = 0.01
QUEUED_S = 5.0  # far end kept ahead of the device
TAIL_S = 0.3  # recorded after the files end, for their echo to arrive
EXIT_S = 1.7  # after a signal the process ends within this time, even if a pipe's reader has stalled


@dataclasses.dataclass(frozen=True)
class RunOptions:
    far_end: Source | None = None  # at the loudspeaker's rate
    far_end_frames: int | None = None  # if known, at the microphone's rate
    output: Path | None = None
    raw_encoding: str = "s16"
    duration_s: float | None = None
    record: Path | None = None


@contextlib.contextmanager
def _stop_signal() -> Iterator[threading.Event]:
    stop, finished = threading.Event(), threading.Event()

    def enforce() -> None:
        stop.wait()
        if not finished.wait(EXIT_S):
            with contextlib.suppress(OSError):  # the terminal may have closed
                os.write(2, b"error: the output could not be finished in time; is its reader stalled?\n")
            os._exit(1)

    threading.Thread(target=enforce, daemon=True).start()
    heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
    earlier = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, *heeded)}
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        finished.set()
        stop.set()


class _Feeder:
    """Reads the far end on a thread of its own, since a pipe may keep it waiting."""

    def __init__(self, session: Session, source: Source) -> None:
        self._session, self._source, self._stop = session, source, threading.Event()
        self.error: RtaecError | None = None
        self.primed, self.ended = threading.Event(), False
        self._thread = threading.Thread(target=self._feed, name="rtaec feeder", daemon=True)
        self._thread.start()

    def _feed(self) -> None:
        playback, rate = self._session.playback, self._session.playback.rate
        try:
            while not (self.ended or self._stop.is_set()):
                if playback.queued_s < QUEUED_S:
                    piece = self._source.read(rate // 20)
                    playback.play(np.ascontiguousarray(piece, np.float32), rate)
                    self.ended = len(piece) < rate // 20
                else:
                    self.primed.set()
                    self._stop.wait(10 * POLL_S)
        except RtaecError as error:
            self.error = error
        self.primed.set()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(10 * POLL_S)


class _Files:
    """The output, aligned with the microphone, and the recording."""

    def __init__(self, session: Session, options: RunOptions, stack: contextlib.ExitStack) -> None:
        backend, core = session.backend, session.core
        self.limit = None if options.duration_s is None else round(options.duration_s * backend.rate)
        self._session, self._aligned, self._taken = session, Aligner(core), 0
        self._write = self._record = None
        if options.record is not None:
            form = backend.rate, backend.microphones, backend.loudspeakers
            self._record = stack.enter_context(
                recorder(options.record, *form, core.config, core.bank_path, backend.captured)
            )
        if options.output is not None:
            writer = audio_writer(
                options.output, backend.rate, session.outputs, "FLOAT",
                frames=self.limit or options.far_end_frames, raw_encoding=options.raw_encoding, live=True,
            )  # fmt: skip
            self._write = stack.enter_context(writer)

    def _emit(self, clean: NDArray[np.float32]) -> None:
        clean = self._aligned(clean)
        if self.limit is not None:
            clean = clean[: max(0, self.limit - self._taken)]
        self._taken += len(clean)
        if self._write is not None and len(clean):
            self._write(clean)

    def drain(self) -> None:
        frames = self._session.take()
        if self._record is not None and len(frames.mic):
            self._record(frames.mic, frames.far_end)
        self._emit(frames.clean)

    def finish(self) -> None:
        self.drain()
        self._emit(self._session.core.flush())


def _supervise(session: Session, files: _Files, feeder: _Feeder | None, status: Status, stop: threading.Event) -> None:
    end = files.limit
    while not stop.is_set() and (end is None or session.frames < end):
        time.sleep(POLL_S)
        files.drain()
        session.check()
        if feeder is not None and feeder.error is not None:
            raise feeder.error
        if end is None and feeder is not None and feeder.ended and not session.playback.is_playing:
            end = session.frames + round((TAIL_S + session.playback.buffer_s) * session.backend.rate)
        if status.due:
            status.show(session.stats)


def run_live(session: Session, options: RunOptions) -> Stats:
    """Run until the far end or the duration ends, or a signal arrives. Warnings are shown as they arise."""
    backend, status = session.backend, Status()
    with contextlib.ExitStack() as stack:
        stack.callback(session.core.close)
        stack.enter_context(status)
        stop = stack.enter_context(_stop_signal())
        stack.callback(session.stop)
        feeder = None
        if options.far_end is not None:
            feeder = stack.enter_context(contextlib.closing(_Feeder(session, options.far_end)))
            feeder.primed.wait(TAIL_S)
        session.start()
        files = _Files(session, options, stack)  # only now, so that a failed start leaves an earlier output whole
        logging.getLogger("rtaec").info(
            "running on %s at %d Hz: %d microphone(s), %d loudspeaker(s)%s; Ctrl-C stops",
            backend.name, backend.rate, backend.microphones, backend.loudspeakers,
            f" from {backend.tapped}" if backend.tapped else "",
        )  # fmt: skip
        try:
            _supervise(session, files, feeder, status, stop)
        except RtaecError:
            session.stop()
            with contextlib.suppress(RtaecError):
                files.finish()
            raise
        session.stop()
        files.finish()
    with status:
        status.show(stats := session.stats)
    return stats
