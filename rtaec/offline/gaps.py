"""Finding where either track of a recording omits audio, by following the echo's delay from start to end."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.whitening import RATE, REACH_S, SIGNIFICANT, nearest_peak, slowed, whitened

SEGMENT_S = 2  # of the microphone per trial; two gaps closer than about twice this count as one
SLIP_S = 0.04  # a smaller change may be another reflection, and the canceller follows it by itself
NEARBY = 8.0  # standard deviations that show the echo within that much of where it was
CLEARLY = 1.7  # a match this many times another's beats it: a voice's pitch gives an echo lesser peaks all round
SELDOM = 6  # while the echo stays away, at last only every so many segments are searched widely: that is slow
HOPEFUL_S = REACH_S + 2 * SEGMENT_S  # until then a gap in the far end may still be open
FRAME_S = 0.1  # in steps of which a gap's place is found
FRAME_LAGS = 6  # samples to either side that a frame may match at, for drift
FRAME_CHANCE = 8.0  # the squared standard deviations that a frame reaches by chance
MARGIN_S = 0.02  # the delay is kept this far inside the canceller's reach
KEPT_S = 0.1  # where it is put when drift or slips have taken it there

SEGMENT, SLIP, REACH = SEGMENT_S * RATE, round(SLIP_S * RATE), REACH_S * RATE


class Shift(NamedTuple):
    at_s: float  # in the microphone's time
    by_s: float  # the far end is delayed by this much more from there on; or brought forward
    is_gap: bool  # otherwise drift or small slips have added up

    def __str__(self) -> str:
        minutes, seconds = divmod(round(self.at_s, 1), 60)
        track = "far end" if self.by_s > 0 else "microphone"
        place = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:04.1f}"
        return f"gap at {place}: the {track}'s track omits {abs(self.by_s):.2f} s, and the far end was shifted to match"


class _Track:
    """A whitened signal, read as far as it is asked for, of which only the newest part is kept."""

    def __init__(self, read: Callable[[int], NDArray[Any]], rate: int, channels: int) -> None:
        self._read, self._rate, self._silence = read, rate, np.zeros((channels, SEGMENT), np.float32)
        self._segments: collections.deque[NDArray[Any]] = collections.deque(maxlen=5 * REACH_S // SEGMENT_S)
        self._count, self.ended = 0, False

    def __getitem__(self, span: slice) -> NDArray[Any]:
        first, stop = span.start // SEGMENT, -(-span.stop // SEGMENT)
        while self._count < stop:
            audio = self._read(SEGMENT_S * self._rate)
            self._count, self.ended = self._count + 1, not len(audio)
            white = whitened(slowed(audio, self._rate)) if audio.any() else self._silence
            self._segments.append(np.pad(white[:, :SEGMENT], ((0, 0), (0, max(0, SEGMENT - white.shape[1])))))
        oldest = self._count - len(self._segments)
        parts = [self._segments[n - oldest] if n >= oldest else self._silence for n in range(first, stop)]
        return np.concatenate(parts, 1)[:, span.start - first * SEGMENT : span.stop - first * SEGMENT]


class _Match(NamedTuple):
    start: int  # of the microphone's segment
    delay: int
    score: float


def _beats(match: _Match | None, other: _Match | None) -> bool:
    return match is not None and (other is None or match.score > CLEARLY * other.score)


class _Follower:
    def __init__(self, pair: Pair) -> None:
        self.mic = _Track(lambda count: pair.read_mic(count).mean(1, keepdims=True), pair.rate, 1)
        self.far = _Track(pair.read_far_end, pair.rate, pair.loudspeakers)

    def scores(self, start: int, count: int, least: int, most: int) -> NDArray[Any]:
        """Correlation in standard deviations, for each delay from `least` to `most`."""
        mic, far_end = self.mic[start : start + count][0], self.far[start - most : start + count - least]
        size = 2 ** int(np.ceil(np.log2(far_end.shape[1])))
        lags = np.fft.irfft(np.fft.rfft(far_end, size) * np.fft.rfft(mic, size).conj())
        return np.asarray(np.abs(lags[:, most - least :: -1]).max(0) / np.sqrt(mic @ mic + count / 16))

    def nearby(self, start: int, delay: int) -> _Match | None:
        scores = self.scores(start, SEGMENT, delay - SLIP, delay + SLIP)
        return _Match(start, delay - SLIP + int(scores.argmax()), scores.max()) if scores.max() > NEARBY else None

    def anywhere(self, start: int, least: int, most: int, likely: int) -> _Match | None:
        scores = self.scores(start, SEGMENT, least, most)
        return (
            _Match(start, least + nearest_peak(scores, likely - least), scores.max())
            if scores.max() > SIGNIFICANT
            else None
        )

    def place(self, before: _Match, after: _Match) -> tuple[int, int]:
        """The microphone's last sample at the old delay, and the exact change of the delay."""
        earliest, frame = max(before.start, after.start - 2 * REACH), round(FRAME_S * RATE)
        while (
            after.start - SEGMENT > earliest
            and (earlier := self.nearby(after.start - SEGMENT, after.delay))
            and not _beats(after, earlier)
        ):
            after = earlier
        blind = max(0, after.delay - before.delay)  # echo whose far end is missing
        starts = range(earliest, max(earliest + 1, after.start + SEGMENT - blind), frame)

        def evidence(start: int, delay: int) -> float:
            return float(self.scores(start, frame, delay - FRAME_LAGS, delay + FRAME_LAGS).max() ** 2 - FRAME_CHANCE)

        leads = np.cumsum([0, *(evidence(s, before.delay) - evidence(s + blind, after.delay) for s in starts)])
        return earliest + frame * int(leads.argmax()), after.delay - before.delay


def find_shifts(inputs: Inputs, shift_s: float, followed_s: float, advance: Callable[[float], None]) -> list[Shift]:
    """What keeps the echo's delay from 0 to `followed_s`, for a far end that has been delayed by `shift_s`."""
    with contextlib.ExitStack() as stack:
        pair = Pair(inputs, stack)
        pair.delay_far_end(0)
        follower, shifts, shift, longest = _Follower(pair), [], round(shift_s * RATE), round(followed_s * RATE)
        last: _Match | None = None
        rival: _Match | None = None  # one segment may match by chance, or repeat an earlier sound
        start, least, most = -SEGMENT, 0, longest
        while not follower.mic.ended:
            start += SEGMENT
            advance(SEGMENT_S * pair.rate)
            if not follower.mic[start : start + SEGMENT].any():
                continue
            if last is None:
                if last := follower.anywhere(start, shift, shift + longest, shift):
                    margin = min(round(MARGIN_S * RATE), longest // 4)
                    least, most = min(margin, last.delay - shift - 2), max(longest - margin, last.delay - shift + 2)
                continue
            match = follower.nearby(start, last.delay)
            if rival is not None and _beats(again := follower.nearby(start, rival.delay), match):
                stop, change = follower.place(last, rival)
                shifts.append(Shift(max(0, stop - (last.delay - shift)) / RATE, change / RATE, True))
                last, rival, shift = again, None, shift + change
                continue
            hopeful = start - last.start < HOPEFUL_S * RATE or start // SEGMENT % SELDOM == 0
            if _beats(last, match) and (hopeful or match):
                back = min(REACH, start + SEGMENT - last.start)  # what the far end has played does not come again
                if _beats(found := follower.anywhere(start, last.delay - REACH, last.delay + back, last.delay), match):
                    rival, match = found, None
            if match is not None:
                last, rival = match, None
                if not least <= match.delay - shift <= most:
                    change = match.delay - shift - min(round(KEPT_S * RATE), longest // 2)
                    shifts.append(Shift((start + SEGMENT) / RATE, change / RATE, False))
                    shift += change
    return shifts
