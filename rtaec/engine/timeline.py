"""A far end that is queued: one timeline, on which the stream has a read position that can move.

Sample numbers are the timeline's own. The seconds around the position lie in the engine's history, where the kernels
seek the echo. What lies further on waits here, and each piece knows its place.
"""

import collections
import threading
from typing import NamedTuple

import numpy as np

from rtaec.dsp.delay.read_position import REACH_S, STRIDE_S, lay
from rtaec.dsp.delay.states import expect_kind
from rtaec.dsp.delay.tracker import expect_cut, expect_jump, expect_reply, expect_slip
from rtaec.dsp.far_end.kinds import PAIRED, QUEUED
from rtaec.dsp.maths.resampler import PieceResampler, resample
from rtaec.dsp.meters import sanitise
from rtaec.dsp.step import Engine, stream
from rtaec.errors import InputError
from rtaec.jit.kernels import prepare, prepare_all
from rtaec.support.samples import Frames

LIMIT_S = 600  # far longer than any reply; more means that nothing takes it out
RATE_RANGE_HZ = (1000, 384_000)
FOLLOW_S = 0.1  # a piece that is no later than this may still follow without a gap, since players buffer as much
PAUSE_S = 0.5  # a piece that comes sooner than this after the last has ended belongs to the same reply


class _Piece(NamedTuple):
    start: int
    frames: Frames
    begins: bool  # a reply begins with it, after silence


class Timeline:
    """`put` and `cut` may be called from any thread. The rest belongs to the one that runs the stream."""

    def __init__(self, engine: Engine, rate: int) -> None:
        self._engine, self._history, self._rate = engine, engine.played, rate
        self._reach, self.nothing = round(REACH_S * rate), np.zeros((0, len(engine.far_end)), np.float32)
        self.stride = round(STRIDE_S * rate)
        self._putting, self._lock = threading.Lock(), threading.Lock()
        self._waiting: collections.deque[_Piece] = collections.deque()
        self._heard, self._cuts, self._end = 0, 0, -self._reach
        self._cut_at: int | None = None
        self._reply_start: int | None = None  # of the newest reply, had it been played without pauses
        self._skipped = 0  # frames of the stream that had a paired far end, and during which the timeline stood still
        self._resampler: PieceResampler | None = None
        for default in engine.default:  # now, so that no reply waits for the compiler
            self._tracker = default.tracker
            prepare_all(stream, lay, sanitise, resample, expect_cut, expect_jump, expect_reply, expect_slip)
            self._lay, self._sanitise = prepare(lay), prepare(sanitise)
            self._expect_cut, self._expect_reply, self._expect_slip = map(
                prepare, (expect_cut, expect_reply, expect_slip)
            )

    @property
    def position(self) -> int:
        """Of the microphone's next frame."""
        return self._heard + self._history.shift

    def put(self, frames: Frames, rate: int, after: int | None = 0) -> None:
        """Behind what is queued, but no sooner than `after` samples from the position. With None it follows on."""
        with self._putting:
            with self._lock:
                waiting_s, cuts, resampler = max(0, self._end - self.position) / self._rate, self._cuts, self._resampler
                overdue = self.position + (-FOLLOW_S * self._rate if after is None else after) > self._end
            if waiting_s + len(frames) / rate > LIMIT_S:
                raise InputError(
                    f"the far end's queue holds {LIMIT_S} s at most, but {waiting_s:.0f} s are waiting and "
                    f"{len(frames) / rate:.0f} s more were given; keep calling process(mic), which takes them out, "
                    "queue the rest later, or call clear_far_end()"
                )
            begins = resampler is None or overdue
            if resampler is None or overdue or resampler.rate != rate:
                resampler = PieceResampler(rate, self._rate, frames.shape[1])
            replaced, fresh = resampler.join(frames)
            with self._lock:
                if cuts == self._cuts:
                    start = max(self._end, self.position + (after or 0)) if begins else self._end - replaced
                    self._waiting.append(_Piece(start, fresh, begins))
                    if self._reply_start is None or start - self._end > PAUSE_S * self._rate:
                        self._reply_start = start
                    else:
                        self._reply_start += max(0, start - self._end)
                    self._end, self._resampler = start + len(fresh), resampler

    def cut(self, after: int = 0) -> float:
        """Playback stops `after` samples from the position. Returns the seconds of its reply that have sounded."""
        with self._lock:
            start, self._reply_start = self._reply_start, None
            heard = 0 if start is None else min(self._end, self.position - self._echo_delay()) - start
            self._cuts, self._resampler, at = self._cuts + 1, None, self.position + after
            self._cut_at, self._end = at if self._cut_at is None else min(at, self._cut_at), min(self._end, at)
            kept = (p._replace(frames=p.frames[: at - p.start]) for p in self._waiting if p.start < at)
            self._waiting = collections.deque(kept)
        return max(0, heard) / self._rate

    def _echo_delay(self) -> int:
        """As given, between the two signals; none until an echo is found."""
        return max(0, round((self._tracker.echo_delay or 0) - self._engine.mic_delay.samples))

    @property
    def is_used(self) -> bool:
        return self._end > -self._reach

    def slip(self, samples: int) -> None:
        """A hint that the microphone has lost so many samples, or gained them if they are negative."""
        self.feed(0)
        self._expect_slip(self._tracker, samples)
        self.feed(0)

    def unplayed(self, after: int = 0) -> Frames:
        """All from `after` samples past the position on."""
        self.feed(0)
        with self._lock:
            first = self.position + after
            frames = np.zeros((max(0, self._end - first), self.nothing.shape[1]), np.float32)
            laid = self._laid(first)
            frames[: len(laid)] = laid
            for start, piece, _ in self._waiting:
                frames[max(0, start - first) : max(0, start - first + len(piece))] = piece[max(0, first - start) :]
        return frames

    def _laid(self, first: int) -> Frames:
        samples, stop = self._history.samples, min(self._history.laid, self._history.end)
        columns = (np.arange(first + self._skipped, stop) - self._history.origin) % self._history.length
        return np.ascontiguousarray(samples[:, columns].T)

    def stand_by(self) -> None:
        """A paired far end comes next, and will write over what has been laid."""
        if self._history.ahead:
            self.feed(0)
            with self._lock:
                block = self._laid(self.position - (filled := self._engine.filled))[:filled]
                self._engine.far_end[:], self._history.ahead = 0, 0
                expect_kind(self._tracker, PAIRED)
                self._engine.far_end[:, : len(block)] = block.T
                self._waiting.appendleft(_Piece(self.position, laid := self._laid(self.position), len(laid) > 0))

    def _take_over(self) -> None:
        engine, history = self._engine, self._history
        expect_kind(self._tracker, QUEUED)
        self._skipped, history.ahead, history.laid = (
            engine.frames - self._heard,
            self._reach,
            history.now + history.shift,
        )
        self._lay(history, history.laid, np.ascontiguousarray(engine.far_end[:, : engine.filled].T))

    def feed(self, count: int) -> None:
        """Lay all that the stream may read during its next `count` frames, a `stride` at most."""
        history = self._history
        if not history.ahead:
            self._take_over()
        with self._lock:
            skipped, shift = self._skipped, history.shift
            self._heard, history.end = self._engine.frames - skipped + count, self._end + skipped
            if self._cut_at is not None:
                history.laid = min(history.laid, self._cut_at + skipped)
                self._expect_cut(self._tracker, self._cut_at + skipped - shift)
            self._cut_at, horizon = None, self._heard + shift + self._reach
            while self._waiting and self._waiting[0].start < horizon:
                start, frames, begins = self._waiting.popleft()
                if len(frames) > (room := horizon + self.stride - start):
                    self._waiting.appendleft(_Piece(start + room, frames[room:], False))
                self._sanitise(self._engine.meters, frames[:room].reshape(-1))
                self._lay(history, start + skipped, frames[:room])
                if begins:
                    self._expect_reply(self._tracker, start + skipped - shift)
            if history.laid < horizon + skipped:
                self._lay(history, horizon + skipped + self.stride, self.nothing)
