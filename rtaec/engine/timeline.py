"""What a program is about to play, waiting at the stream's rate until the microphone's time comes for it."""

import collections
import math
import threading
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray

from rtaec.errors import InputError

LIMIT_S = 600  # far longer than any reply; more means that nothing takes it out
RATE_RANGE_HZ = (1000, 384_000)
CONTEXT_SAMPLES = 256  # at the lower rate: how far the resampler's filter reaches to either side

Frames = NDArray[np.float32]


class Taken(NamedTuple):
    frames: Frames
    cut: bool  # playback was cut before these
    begins: bool  # a reply begins with these, after silence


class _Joiner:
    """Resamples a sound's pieces as they come, and holds nothing back.

    Each result ends as if silence followed, and the next one says how much of that end it replaces.
    """

    def __init__(self, rate: int, new_rate: int, channels: int) -> None:
        self.rate, self._new_rate, common = rate, new_rate, math.gcd(rate, new_rate)
        self._step, self._new_step = rate // common, new_rate // common
        self._context = math.ceil(CONTEXT_SAMPLES * max(1, rate / new_rate) / self._step)  # in steps
        self._kept: Frames = np.zeros((0, channels), np.float32)
        self._given = 0  # frames already made from `_kept`

    def join(self, piece: Frames) -> tuple[int, Frames]:
        if self.rate == self._new_rate:
            return 0, piece.copy()
        source = np.concatenate([self._kept, piece])
        out = soxr.resample(source, self.rate, self._new_rate)
        replaced = min(self._given, self._context * self._new_step)
        dropped = max(0, len(source) // self._step - 2 * self._context)
        fresh = out[self._given - replaced :]
        self._kept, self._given = source[dropped * self._step :].copy(), len(out) - dropped * self._new_step
        return replaced, fresh


class FarQueue:
    """`put` and `clear` may be called from any thread, and keep `take` waiting for microseconds at most."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._channels = rate, channels
        self._putting, self._lock = threading.Lock(), threading.Lock()
        self._pieces: collections.deque[Frames] = collections.deque()
        self._count, self._clearings, self._cut, self._dry = 0, 0, False, True
        self._joiner: _Joiner | None = None

    def put(self, frames: Frames, rate: int) -> None:
        with self._putting:
            with self._lock:
                waiting_s, clearings, joiner = self._count / self._rate, self._clearings, self._joiner
            if waiting_s + len(frames) / rate > LIMIT_S:
                raise InputError(
                    f"the far end's queue holds {LIMIT_S} s at most, but {waiting_s:.0f} s are waiting and "
                    f"{len(frames) / rate:.0f} s more were given; keep calling process(mic), which takes them out, "
                    "queue the rest later, or call clear_far_end()"
                )
            if joiner is None or joiner.rate != rate:
                joiner = _Joiner(rate, self._rate, self._channels)
            replaced, fresh = joiner.join(frames)
            with self._lock:
                if clearings == self._clearings:
                    fresh = fresh[replaced - self._drop_end(replaced) :]
                    self._pieces.append(fresh)
                    self._count, self._joiner = self._count + len(fresh), joiner

    def _drop_end(self, count: int) -> int:
        left = count = min(count, self._count)
        while left:
            last = self._pieces.pop()
            if len(last) > left:
                self._pieces.append(last[:-left])
            left -= min(left, len(last))
        self._count -= count
        return count

    def clear(self) -> None:
        with self._lock:
            self._pieces.clear()
            self._count, self._clearings, self._cut, self._dry, self._joiner = 0, self._clearings + 1, True, True, None

    def take(self, count: int) -> Taken:
        """The next frames, and silence where there are none."""
        frames, filled = np.zeros((count, self._channels), np.float32), 0
        with self._lock:
            while filled < count and self._pieces:
                piece = self._pieces.popleft()
                used = min(len(piece), count - filled)
                frames[filled : filled + used] = piece[:used]
                filled += used
                if used < len(piece):
                    self._pieces.appendleft(piece[used:])
            taken = Taken(frames, self._cut, self._dry and filled > 0)
            self._count, self._cut = self._count - filled, False
            if filled < count:
                self._dry, self._joiner = True, None
            elif filled:
                self._dry = False
        return taken
