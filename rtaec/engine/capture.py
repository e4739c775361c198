"""A far end that is captured from the system's audio: it is laid by its arrival, and the microphone is the clock.

What has arrived waits here, and each of the microphone's frames takes one frame of it. While that goes on, the two keep
step to the sample. If nothing is waiting, the far end is silent. After that, and after a backlog, the capture is laid
anew with just enough in hand to ride out the jitter, and the delay tracker is told.
"""

import collections
import math
import threading

import numpy as np

from rtaec.dsp.maths.resampler import PieceResampler
from rtaec.support.samples import Frames

JITTER_S = 0.01  # kept in hand beyond a piece of each side: callbacks are seldom later than this
LONGEST_MIC_PIECE_S = (
    0.05  # a program that processes more at a time is not paced by a device, and needs no more in hand
)
BACKLOG_S = 0.03  # more than that has been waiting all through
WINDOW_S = 0.5  # this time, which holds three of the largest pieces: a backlog, or a capture's clock that is fast
DROPOUT_S = 1.0  # so much more is a backlog at once: the microphone has been away
KEPT_S = 30.0  # of the newest audio, if nothing takes it out


class Capture:
    """`put` may be called from any thread, and `take` from the one that runs the stream."""

    def __init__(self, rate: int, loudspeakers: int) -> None:
        self._rate, self._loudspeakers, self._lock = rate, loudspeakers, threading.Lock()
        self._waiting: collections.deque[Frames] = collections.deque()
        self._count = self._piece = 0  # frames that wait, and in the newest piece
        self._resampler: PieceResampler | None = None
        self._dry = True  # the stream has taken more than there was
        self._least, self._window = math.inf, 0  # the fewest frames left by a take in this window, and its frames

    def put(self, frames: Frames, rate: int) -> None:
        with self._lock:
            if self._resampler is None or self._resampler.rate != rate:
                self._resampler = PieceResampler(rate, self._rate, self._loudspeakers)
            replaced, fresh = self._resampler.join(frames)
            while replaced and self._waiting:
                last = self._waiting.pop()
                cut = min(replaced, len(last))
                self._waiting.extend([last[:-cut]] * (cut < len(last)))
                replaced, self._count = replaced - cut, self._count - cut
            self._waiting.append(fresh[replaced:])
            self._count, self._piece = self._count + len(fresh) - replaced, len(frames) * self._rate // rate
            self._pop(self._count - round(KEPT_S * self._rate))

    def _pop(self, count: int) -> list[Frames]:
        pieces = []
        while count > 0 and self._waiting:
            first = self._waiting.popleft()
            if len(first) > count:
                self._waiting.appendleft(first[count:])
            pieces.append(piece := first[:count])
            count, self._count = count - len(piece), self._count - len(piece)
        return pieces

    def _excess(self, count: int) -> int:
        """The frames to drop before the next `count` are taken, or minus the silence to put first."""
        jitter = round(JITTER_S * self._rate)
        excess = self._count - (count + self._piece + jitter)
        if self._dry or excess > DROPOUT_S * self._rate:
            return max(excess, -round(LONGEST_MIC_PIECE_S * self._rate) - jitter)
        self._least, self._window = min(self._least, self._count - count), self._window + count
        if self._window < WINDOW_S * self._rate:
            return 0
        excess, self._least, self._window = int(self._least) - count - jitter, math.inf, 0
        return excess if excess > BACKLOG_S * self._rate else 0

    def take(self, count: int) -> tuple[Frames, bool]:
        """The far end for the microphone's next frames, and whether it has been laid anew."""
        frames = np.zeros((count, self._loudspeakers), np.float32)
        with self._lock:
            if not (self._count and count):
                self._dry |= count > 0
                return frames, False
            excess = self._excess(count)
            laid = self._dry or excess != 0
            if laid:
                self._pop(excess)
                self._waiting.appendleft(np.zeros((max(0, -excess), self._loudspeakers), np.float32))
                self._count, self._least, self._window = self._count + max(0, -excess), math.inf, 0
            self._dry = self._count < count
            np.concatenate(pieces := self._pop(count), out=frames[: sum(map(len, pieces))])
        return frames, laid
