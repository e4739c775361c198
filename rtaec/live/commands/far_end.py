"""What a run plays: files and pipes once, or FIFOs for each of their writers."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from rtaec.audiofile.fifo import Fifo, turns
from rtaec.audiofile.opening import open_recording
from rtaec.audiofile.reader import Joined, RawFormat, Recording, Source, at_rate, choose_track
from rtaec.support.samples import pick_channels


class FarEnd:
    """With `repeats`, FIFOs are opened again whenever their writers have finished."""

    def __init__(
        self, paths: Sequence[Path], raw: RawFormat, track: int | None, numbers: Sequence[int] | None, repeats: bool
    ) -> None:
        self._first: Sequence[Recording] = []  # empty if nothing has to be known of it beforehand
        self._later: Iterator[Sequence[Recording]] = iter(())
        with contextlib.ExitStack() as stack:
            if repeats and all(path.is_fifo() for path in paths):
                choose_track(str(paths[0]), [""], track, None)
                self._later = turns([stack.enter_context(contextlib.closing(Fifo(path, raw))) for path in paths])
                if raw.rate is None:
                    logging.getLogger("rtaec").info("waiting for a WAV header in %s; --raw-rate needs none", paths[0])
                    self._first = next(self._later)
            else:
                opened = (open_recording(path, raw, track) for path in paths)
                self._first = [stack.enter_context(contextlib.closing(file)) for file in opened]
            available = sum(file.channels for file in self._first) or raw.channels * len(paths)
            self._numbers = numbers or range(1, available + 1)
            self.channels = len(pick_channels(self._numbers, available, "the far end"))
            self.close = stack.pop_all().close

    @property
    def seconds(self) -> float | None:
        """If that is known beforehand."""
        lengths = [file.frames / file.rate for file in self._first if file.frames is not None]
        return max(lengths) if lengths and len(lengths) == len(self._first) else None

    def sources(self, rate: int) -> Iterator[Source]:
        """To be played one after the other. A writer with fewer channels than the first has its last one repeated."""
        for files in itertools.chain([self._first] if self._first else [], self._later):
            available = sum(file.channels for file in files)
            yield Joined([at_rate(file, rate) for file in files], [min(n, available) for n in self._numbers])
