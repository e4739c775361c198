"""What a session asks of a source of live audio: PortAudio, JACK or PipeWire."""

import time
from typing import NamedTuple, Protocol

from rtaec.jit.state import Indices
from rtaec.live.pipeline import Pipeline
from rtaec.live.ring import Ring

STALL_S = 2.5  # without a callback the device counts as dead; Bluetooth can pause for over a second


class Playback(NamedTuple):
    ring: Ring
    rate: int  # the loudspeaker's own
    buffer_s: float  # from leaving the ring to sounding


class Backend(Protocol):
    rate: int
    microphones: int
    loudspeakers: int
    name: str

    @property
    def monitors(self) -> bool:
        """Whether its callback wants the output back."""

    @property
    def playback(self) -> Playback | None: ...

    def open(self, pipeline: Pipeline, block: int) -> None: ...

    def fault(self) -> str | None:
        """Once it is open: which device has failed, and how."""

    def close(self, dead: bool) -> bool:
        """False if it had to be left open."""


class Pulse:
    """Watches a counter that a callback raises, since a dead device often just stops calling."""

    def __init__(self, counters: Indices, index: int) -> None:
        self._counters, self._index = counters, index
        self.restart()

    @property
    def count(self) -> int:
        return int(self._counters[self._index])

    def restart(self) -> None:
        self._seen, self._seen_at = self.count, time.monotonic()

    def stalled(self) -> bool:
        now = time.monotonic()
        if self.count != self._seen:
            self.restart()
        return now > self._seen_at + STALL_S
