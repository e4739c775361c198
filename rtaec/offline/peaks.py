"""Delay estimation: the cross-correlation peak of each segment of the microphone, whichever track is its source."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import soxr
from numpy.typing import NDArray

from rtaec.engine.warnings.mismatch import MISLABELLED_HZ
from rtaec.offline.tracks import FRAME, RATE, REACH, SEGMENT, Track, band_powers

LIKELY = 8.0  # standard deviations; unrelated voices reach this in one wide search of some 500
SIGNIFICANT = 10.0  # and this they have not been seen to reach
EQUAL_SHARE = 0.6  # of a peak's height, from which another is as good: a far end that repeats itself has several
SIDELOBE = 0.25  # of a peak's height: like syllables give a dry echo lesser peaks of a sixth of its own
DRIFT = 3  # samples by which clock drift moves a peak within a segment, at most
SLIP = 40 * RATE // 1000  # a smaller change of delay may be another reflection, and the canceller follows it by itself
PITCH = 5 * RATE // 1000  # by which the peaks that a voice's pitch makes on the two sides may differ in place
NEAR = 4 * RATE  # around the last delay, searched first: a round trip through the other side, or a pause left out
SELDOM = 6  # long after the last peak, only every so many segments are searched further, which is slow
SAME_GAIN_DB = 3.0  # within which the peaks of one echo path agree
RINGING_LAGS = np.arange(4, 100)  # from a peak: past its own width, and up to 25 ms, where a room rings most plainly
RINGING_MOST = 5.0  # standard deviations that one lag counts for: the direct sound may come before the highest peak


class Peak(NamedTuple):
    start: int  # of the microphone's segment
    delay: int  # of the microphone after the far end
    height: float  # in standard deviations
    around: NDArray[Any]  # (2,) the cross-correlation's mean square at RINGING_LAGS before and after it
    levels_db: NDArray[Any]  # (2, bands) of the shared sound, in the microphone and in the far end

    @property
    def gain_db(self) -> float:
        return float(np.mean(self.levels_db[0] - self.levels_db[1]))


class WrongRate(NamedTuple):
    since: int  # the start of the last peak before it
    start: int  # of the microphone's segment in which it showed
    speed: float  # of the far end, relative to its echo


def _correlation(heard: NDArray[Any], far_end: Track, first: int, reach: int) -> NDArray[Any]:
    """In standard deviations, for each delay within `reach` of that which puts `heard` at the far end's `first`."""
    hop = min(2 * reach, SEGMENT) + 1  # by overlap-save, since one long transform takes thrice the time
    size, blocks = scipy.fft.next_fast_len(len(heard) + hop - 1, real=True), 2 * reach // hop + 1
    played = np.lib.stride_tricks.sliding_window_view(far_end.white(first - reach, (blocks - 1) * hop + size), size, 1)
    lags = scipy.fft.irfft(scipy.fft.rfft(played[:, ::hop]) * scipy.fft.rfft(heard, size).conj(), size)
    heights = np.abs(lags[..., :hop]).max(0).ravel()[2 * reach :: -1]
    return np.asarray(heights / np.sqrt(heard @ heard + 2 * FRAME))  # a click in silence is no match


def _nearest_peak(heights: NDArray[Any]) -> int:
    """Of those that are about the highest, the one nearest to the middle, where the last one was.

    At that very delay less will do, or the estimate would hop between two loudspeakers that play the same.
    """
    likely, middle = np.flatnonzero(heights >= LIKELY), len(heights) // 2
    shares = np.where(np.abs(likely - middle) <= DRIFT, EQUAL_SHARE**2, EQUAL_SHARE)
    equals = likely[heights[likely] >= shares * heights.max()]
    first = max(0, equals[np.abs(equals - middle).argmin()] - SLIP)
    return int(first + heights[first : first + 2 * SLIP].argmax())


def _measured(mic: Track, far_end: Track, start: int, delay: int) -> Peak:
    heard, played, middle = mic.white(start, SEGMENT), far_end.white(start - delay, SEGMENT), RINGING_LAGS[-1]
    heights = _correlation(heard[0], far_end, start - delay, middle)
    around = np.square(np.minimum(heights[[middle - RINGING_LAGS, middle + RINGING_LAGS]], RINGING_MOST)).mean(1)
    likeness = np.abs((heard * played).reshape(len(played), -1, FRAME).mean(2)).max(0) ** 4  # of each frame
    powers = band_powers(mic.slow(start, SEGMENT)), band_powers(far_end.slow(start - delay, SEGMENT))
    return Peak(start, delay, float(heights[middle]), around, np.average(10 * np.log10(powers), 1, likeness))


def _second_peak(mic: Track, far_end: Track, first: Peak, heights: NDArray[Any], at: int) -> list[Peak]:
    """In double talk, a return before the echo or an echo after the return. `at` is the first's index in `heights`.

    A voice's pitch and a tune's beat give peaks too, but on both sides alike. And so do reflections, but of a return
    and an echo the earlier has more gain, or the two would howl, and the later rings more.
    """
    others = heights.copy()
    others[max(0, at - SLIP) : at + SLIP + 1] = 0
    lag = int(others.argmax()) - at
    mirrored = others[max(0, at - lag - PITCH) : max(0, at - lag + PITCH)].max(initial=0)
    if others.max() < max(SIGNIFICANT, SIDELOBE * first.height, mirrored / EQUAL_SHARE) or abs(lag) > NEAR:
        return []
    second = _measured(mic, far_end, first.start, first.delay + lag)
    earlier, later = sorted((first, second))
    rings_more = later.around[1] / later.around[0] > earlier.around[1] / earlier.around[0]
    return [second] if rings_more and earlier.gain_db - later.gain_db > SAME_GAIN_DB else []


def _wrong_rate(mic: Track, far_end: Track, start: int, last: Peak) -> WrongRate | None:
    """Whether the newest two segments are in the far end, if that has run at a wrong speed since the last peak."""
    heard, heights = mic.white(start - SEGMENT, 2 * SEGMENT)[0], {}
    for speed in {b / a for rates in MISLABELLED_HZ for a, b in itertools.permutations(rates)}:
        first = last.start - last.delay + round((start - SEGMENT - last.start) / speed)
        heights[speed] = _correlation(soxr.resample(heard, speed, 1, "LQ"), far_end, first, NEAR).max()
    speed = max(heights, key=heights.__getitem__)
    return WrongRate(last.start, start, speed) if heights[speed] > SIGNIFICANT else None


def find_peaks(mic: Track, far_end: Track, advance: Callable[[], None]) -> tuple[list[Peak], WrongRate | None]:
    """Reads the microphone to its end. `advance` is called for each segment."""
    peaks, wrong_rate, misses = list[Peak](), None, 0
    last = Peak(0, 0, 2 * SIGNIFICANT, np.zeros(0), np.zeros(0))  # the significant one furthest on in the far end
    for start in itertools.takewhile(lambda _: not mic.ended, itertools.count(0, SEGMENT)):
        advance()
        if not (heard := mic.white(start, SEGMENT)[0]).any():
            continue
        heights = _correlation(heard, far_end, start - last.delay, NEAR)
        is_due = misses * SEGMENT < 2 * REACH or misses % SELDOM == 0
        if is_due and heights.max() < max(SIGNIFICANT, EQUAL_SHARE * last.height):
            heights = _correlation(heard, far_end, start - last.delay, REACH)
        if heights.max() >= LIKELY:
            at = _nearest_peak(heights)
            peak = _measured(mic, far_end, start, last.delay + at - len(heights) // 2)
            peaks += [peak, *_second_peak(mic, far_end, peak, heights, at)]
            if peak.height >= SIGNIFICANT and start - peak.delay >= last.start - last.delay:
                last, misses = peak, 0
                continue
        elif misses and math.sqrt(misses).is_integer() and wrong_rate is None:  # ever more seldom
            wrong_rate = _wrong_rate(mic, far_end, start, last)
        misses += 1
    return peaks, wrong_rate
