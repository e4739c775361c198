"""Supervising an unattended run: feed the loudspeakers, write the files, and end cleanly."""

import contextlib
import dataclasses
import logging
import math
import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.reader import STANDARD, Source
from rtaec.audiofile.recorded_run import recorder
from rtaec.audiofile.writer import audio_writer
from rtaec.engine.running import Aligner
from rtaec.engine.stats import Stats
from rtaec.errors import RtaecError
from rtaec.live.commands.status import Status
from rtaec.live.session import Session
from rtaec.support.samples import Resampler
from rtaec.support.signals import STOP_SIGNALS

POLL_S = 0.01
QUEUED_S = 5.0  # far end kept ahead of the device
PIECE_S = 0.05  # of far end, read at a time
TAIL_S = 0.3  # recorded after the files end, for their echo to arrive
EXIT_S = 1.7  # after a signal the process ends within this time, even if a pipe's reader has stalled


@dataclasses.dataclass(frozen=True)
class RunOptions:
    far_end: Iterable[Source] | None = None  # played one after the other, at the loudspeaker's rate
    far_end_s: float | None = None  # if known
    output: Path | None = None
    raw_encoding: str = "s16"
    duration_s: float | None = None  # may be infinite; without it, the run ends with its far end
    record: Path | None = None
    output_rate: int | None = None  # the microphone's by default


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

    def __init__(self, session: Session, sources: Iterable[Source]) -> None:
        self._session, self._sources, self._stop = session, sources, threading.Event()
        self.error: RtaecError | None = None
        self.primed, self.ended = threading.Event(), False
        self._thread = threading.Thread(target=self._feed, name="rtaec feeder", daemon=True)
        self._thread.start()

    def _play(self, source: Source) -> None:
        playback, frames = self._session.playback, round(PIECE_S * self._session.playback.rate)
        while not self._stop.is_set():
            if playback.queued_s >= QUEUED_S:
                self.primed.set()
                self._stop.wait(10 * POLL_S)
                continue
            piece = source.read(frames)
            playback.play(np.ascontiguousarray(piece, np.float32), playback.rate)
            if len(piece) < frames:
                return

    def _feed(self) -> None:
        try:
            for _ in map(self._play, self._sources):  # no source is kept meanwhile: soxr reports one at exit as a leak
                if self._stop.is_set():
                    break
        except RtaecError as error:
            self.error = error
        self.ended = True
        self.primed.set()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(10 * POLL_S)


class _Files:
    """The output, aligned with the microphone, and the recording."""

    def __init__(self, session: Session, options: RunOptions, stack: contextlib.ExitStack) -> None:
        backend, core = session.backend, session.core
        limit_s = None if options.duration_s == math.inf else options.duration_s
        self.limit = None if limit_s is None else round(limit_s * backend.rate)
        self.rate = options.output_rate or backend.rate
        self._resampler = Resampler(backend.rate, self.rate, session.outputs)
        self._session, self._aligned, self._taken = session, Aligner(core), 0
        self._write = self._record = None
        if options.record is not None:
            form = backend.rate, backend.microphones, backend.loudspeakers
            self._record = stack.enter_context(
                recorder(options.record, *form, core.config, core.bank_path, backend.captured)
            )
        if options.output is not None:
            length_s = options.far_end_s if options.duration_s is None else limit_s
            writer = audio_writer(
                options.output, self.rate, session.outputs, "FLOAT",
                frames=None if length_s is None else round(length_s * self.rate),
                raw_encoding=options.raw_encoding, live=True,
            )  # fmt: skip
            self._write = stack.enter_context(writer)

    def _emit(self, clean: NDArray[np.float32], last: bool = False) -> None:
        clean = self._aligned(clean)
        if self.limit is not None:
            clean = clean[: max(0, self.limit - self._taken)]
        self._taken += len(clean)
        if self._write is not None and len(clean := self._resampler.convert(clean, last)):
            self._write(clean)

    def drain(self) -> None:
        frames = self._session.take()
        if self._record is not None and len(frames.mic):
            self._record(frames.mic, frames.far_end)
        self._emit(frames.clean)

    def finish(self) -> None:
        self.drain()
        self._emit(self._session.core.flush(), last=True)


def _supervise(
    session: Session, files: _Files, feeder: _Feeder | None, status: Status, stop: threading.Event, timed: bool
) -> None:
    """A run that is `timed` outlasts its far end."""
    end = files.limit
    while not stop.is_set() and (end is None or session.frames < end):
        time.sleep(POLL_S)
        files.drain()
        session.check()
        if feeder is not None and feeder.error is not None:
            raise feeder.error
        has_played_all = feeder is not None and feeder.ended and not session.playback.is_playing
        if end is None and not timed and has_played_all:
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
        if options.output == STANDARD:
            form = options.raw_encoding, files.rate, session.outputs
            logging.getLogger("rtaec").info("the output is raw %s at %d Hz, with %d channel(s)", *form)
        try:
            _supervise(session, files, feeder, status, stop, options.duration_s is not None)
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
