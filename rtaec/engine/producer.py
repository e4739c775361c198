"""Python's part in handing a far end to the inbox: a lock among the senders, and the memory that kernels ask for."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.far_end.inbox import QUEUE_POSITION
from rtaec.dsp.far_end.resampler import fill_table, table_size
from rtaec.dsp.far_end.room import take_spent
from rtaec.dsp.far_end.sender import LIMIT_S, OTHER_KIND, Sender, cut, feed, give_ring, queue, read_back
from rtaec.errors import InputError
from rtaec.jit.kernels import prepare
from rtaec.jit.state import zeros
from rtaec.support.samples import Frames

KERNELS: tuple[Callable[..., Any], ...] = queue, feed, cut, give_ring, take_spent, read_back, table_size, fill_table
_ONE_KIND = "a capture already holds what is played, so use feed_far_end or queue_far_end, or call reset() between them"


@functools.lru_cache(16)
def _table(rate: int, new_rate: int) -> NDArray[Any]:
    fill_table(rate, new_rate, table := zeros(table_size(rate, new_rate)))
    return table


class Producer:
    """For any thread. Frames are float32, and are not checked."""

    def __init__(self, sender: Sender) -> None:
        self._sender, self._rate, self.lock = sender, sender.rate, threading.Lock()
        self._rings: dict[int, NDArray[Any]] = {}  # by address
        # Now, so that no reply waits for the compiler.
        self._queue, self._feed, self._cut, self._give_ring, self._take_spent, *_ = map(prepare, KERNELS)

    @property
    def position(self) -> int:
        """In a queued far end, of the microphone's next frame."""
        return int(self._sender.inbox.counters[QUEUE_POSITION])

    @property
    def waiting(self) -> int:
        """Frames that are queued beyond that."""
        return max(0, self._sender.contents.end - self.position)

    def put(self, frames: Frames, rate: int, after: int | None = 0) -> None:
        """Queue behind what waits, but no sooner than `after` frames from the position. With None it follows on."""
        with self.lock:
            while result := self._queue(
                self._sender, frames, rate, _table(rate, self._rate), after or 0, after is None
            ):
                self._meet(result, len(frames) / rate)
            if len(self._rings) > 1:
                self.free_spent()

    def feed(self, frames: Frames, rate: int) -> None:
        """A capture's newest piece."""
        with self.lock:
            while result := self._feed(self._sender, frames, rate, _table(rate, self._rate)):
                self._meet(result, len(frames) / rate)
            if len(self._rings) > 1:
                self.free_spent()

    def _meet(self, result: int, given_s: float) -> None:
        """Give the sender the memory that it has asked for, or raise its refusal."""
        if result == OTHER_KIND:
            raise InputError(_ONE_KIND)
        if result < 0:
            raise InputError(
                f"the far end's queue holds {LIMIT_S} s at most, but {self.waiting / self._rate:.0f} s are waiting and "
                f"{given_s:.0f} s more were given; keep calling process(mic), which takes them out, "
                "queue the rest later, or call clear_far_end()"
            )
        ring = np.empty(result, np.float32)
        self._rings[ring.ctypes.data] = ring
        self._give_ring(self._sender, ring)

    def free_spent(self) -> None:
        """With the lock held."""
        while address := self._take_spent(self._sender.inbox, self._sender.spent):
            del self._rings[address]

    def cut(self, after: int = 0) -> float:
        """Playback stops `after` frames from the position. Returns the seconds of its reply that have sounded."""
        with self.lock:
            return float(self._cut(self._sender, after))

    def unplayed(self, after: int = 0) -> Frames:
        """All that is queued from `after` frames past the position on."""
        with self.lock:
            start = self.position + after
            frames = np.empty((max(0, self._sender.contents.end - start), self._sender.inbox.channels), np.float32)
            read_back(self._sender, start, frames)
        return frames
