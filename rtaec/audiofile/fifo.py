"""A named pipe that is read for one writer after another, such as each run of a speech synthesiser."""

import contextlib
import logging
import os
import select
from collections.abc import Iterator, Sequence
from pathlib import Path

from rtaec.audiofile.reader import AudioFile, RawFormat
from rtaec.errors import InputError

DRAIN_BYTES = 2**16


class Fifo:
    """It always has a reader. Otherwise a writer that came between two others would be cut off, and lose its audio."""

    def __init__(self, path: Path, raw: RawFormat) -> None:
        self._path, self._raw = path, raw
        self._descriptor = self._open()

    def _open(self) -> int:
        try:
            return os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}; check the path") from error

    def _await_writer(self) -> None:
        """A descriptor that has seen a writer leave reports the end for ever, so a new one takes over."""
        earlier, self._descriptor = self._descriptor, self._open()
        os.close(earlier)
        select.select([self._descriptor], [], [])
        os.set_blocking(self._descriptor, True)

    def next_writer(self) -> AudioFile:
        """What is no audio is skipped with a warning, since one bad reply should not end a satellite."""
        while True:
            self._await_writer()
            try:
                return AudioFile(self._path, self._raw, self._descriptor)
            except InputError as error:
                logging.getLogger("rtaec").warning("%s", error)
            while os.read(self._descriptor, DRAIN_BYTES):
                pass

    def close(self) -> None:
        os.close(self._descriptor)


def turns(fifos: Sequence[Fifo]) -> Iterator[list[AudioFile]]:
    """The next writer of each, without end. Each turn's files are closed when the next is asked for."""
    while True:
        with contextlib.ExitStack() as stack:
            yield [stack.enter_context(contextlib.closing(fifo.next_writer())) for fifo in fifos]
