"""A canceller running on a device: starting, watching and stopping it."""

import dataclasses
import mmap
import os
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.config import ConfigLike
from rtaec.engine.running import Core
from rtaec.engine.stats import Stats, notices, with_notices
from rtaec.errors import RtaecError
from rtaec.live.backend import Backend
from rtaec.live.realtime.pipeline import DROPOUTS, FRAMES, XRUNS, Pipeline, Worker
from rtaec.live.realtime.playback import Playback
from rtaec.notices import Code

abandoned: list[object] = []  # sessions whose device would not close, and whose callback may still run


class Frames(NamedTuple):
    mic: NDArray[np.float32]
    far_end: NDArray[np.float32]
    clean: NDArray[np.float32]  # `latency` frames late


def _touch_bank(pipeline: Pipeline) -> None:
    """Read a value of every page that the worker may need, so that it never waits for the disk."""
    for array in pipeline.stream.engine.bank_arrays():
        array.reshape(-1)[:: mmap.PAGESIZE // array.itemsize].sum()


class Session:
    """Everything is compiled and allocated here; `start` then opens the device."""

    def __init__(
        self,
        backend: Backend,
        bank: str | os.PathLike[str] | None,
        config: ConfigLike,
        learn: str | os.PathLike[str] | None,
    ) -> None:
        self.backend, self._dead, self._stopped = backend, False, False
        try:
            self.core = Core(backend.rate, backend.loudspeakers, backend.microphones, bank, config, learn)
            if backend.captured:
                self.core.expect_capture()
        except BaseException:
            backend.close(False)
            raise
        self._pipeline = Pipeline(self.core.stream, backend.rate, backend.monitors)
        _touch_bank(self._pipeline)
        self._worker = Worker(self._pipeline)

    def start(self) -> None:
        self.backend.open(self._pipeline, self._pipeline.stream.engine.mic.shape[1])

    def stop(self) -> None:
        """Close the device and finish the frames in flight. The core stays open."""
        if not self._stopped:
            self._stopped = True
            if not self.backend.close(self._dead):
                abandoned.append(self)
            self._worker.stop()

    @property
    def frames(self) -> int:
        """That the device has delivered."""
        return int(self._pipeline.counters[FRAMES])

    @property
    def outputs(self) -> int:
        """Channels of the clean audio."""
        return int(self._pipeline.out.shape[1])

    @property
    def stats(self) -> Stats:
        pipeline, stats = self._pipeline, self.core.stats(0.0)
        if Code.FAR_END_SILENT in stats.warning_codes and (better := self.backend.silence_notice()):
            given = [better if each.code == Code.FAR_END_SILENT else each for each in notices(stats)]
            stats = with_notices(stats, given)
        return dataclasses.replace(
            stats,
            real_time_factor=pipeline.busy_s / max(stats.seconds, 1.0),
            dropouts=int(pipeline.counters[DROPOUTS] + pipeline.counters[XRUNS]),
            lost_frames=pipeline.captured.lost + pipeline.results.lost,
        )

    def check(self) -> None:
        """Raise if the device has died."""
        if (fault := self.backend.fault()) is not None:
            self._dead = True
            raise RtaecError(f"{fault}; check that the device is plugged in and its sound server is running")

    def take(self) -> Frames:
        """All that the worker has finished since the last call."""
        edges = np.cumsum([self.backend.microphones, self.backend.loudspeakers])
        return Frames(*np.split(self._pipeline.results.take_all(), edges, axis=1))

    @property
    def playback(self) -> Playback:
        assert self.backend.playback is not None
        return self.backend.playback
