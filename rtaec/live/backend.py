"""What a session asks of a source of live audio: PortAudio, JACK, PipeWire, or separate streams."""

import time
from typing import Protocol

from rtaec.jit.state import Indices
from rtaec.live.realtime.pipeline import Pipeline
from rtaec.live.realtime.playback import Playback
from rtaec.notices import Notice

STALL_S = 2.5  # without a callback the device counts as dead; Bluetooth can pause for over a second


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

    @property
    def captured(self) -> bool:
        """Whether the far end is a capture that may come after its echo."""

    @property
    def tapped(self) -> str | None:
        """The device whose system audio is the far end."""

    def silence_notice(self) -> Notice | None:
        """For a far end that has been silent, if it knows better than the general warning."""

    def open(self, pipeline: Pipeline, block: int) -> None: ...

    def fault(self) -> str | None:
        """Once it is open: which device has failed, and how."""

    def close(self, dead: bool) -> bool:
        """False if it had to be left open."""


class Pulse:
    """Watches a counter that a callback raises, since a dead device often just stops calling."""

    def __init__(self, counters: Indices, index: int, limit_s: float = STALL_S) -> None:
        self._counters, self._index, self._limit_s = counters, index, limit_s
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
        return now > self._seen_at + self._limit_s
