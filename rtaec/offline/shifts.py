"""Shifting the far end so that its echo stays in the canceller's reach, and a return of the user's voice out of it."""

import itertools
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.offline.peaks import DRIFT, NEAR, SIGNIFICANT, SLIP, Peak
from rtaec.offline.tracks import RATE, REACH, SEGMENT, Track

TARGET = 50 * RATE // 1000  # where a shift puts the echo: with its onset in reach too, and an unseen return outside
CLEAR = 100 * RATE // 1000  # a return stays this far before the canceller's reach, since a vowel foretells itself
TAIL = 250 * RATE // 1000  # and this far beyond it, where the filter's tail ends

Steps = list[tuple[int, int]]  # a time of the microphone, and a number of samples


def follow_echo(peaks: Sequence[Peak]) -> list[Peak]:
    """The best sequence of these peaks that never goes back in the far end, by the Viterbi algorithm.

    A sound that is played twice gives peaks that do go back. A change of delay costs over half of what a peak can
    earn, so one peak makes a step, but no detour.
    """
    delays, played = np.array([peak.delay for peak in peaks]), np.array([peak.start - peak.delay for peak in peaks])
    totals, previous = np.zeros(len(peaks)), list[int]()
    for now, peak in enumerate(peaks):
        costs = SIGNIFICANT * (np.abs(delays[:now] - peak.delay) > SLIP)
        options = np.r_[0, np.where(played[:now] < played[now] + SEGMENT, totals[:now] - costs, 0)]  # or begin anew
        totals[now] = options.max() + min(peak.height, 2 * SIGNIFICANT - 1)
        previous.append(int(options.argmax()) - 1)
    followed, now = [], int(totals.argmax()) if peaks else -1
    while now >= 0:
        followed.append(peaks[now])
        now = previous[now]
    return followed[::-1]


def _change_point(mic: Track, far_end: Track, before: Peak, after: Peak, omitted: int) -> int:
    """The microphone's last sample at the old delay. The new one holds from `omitted` samples later.

    That is where the correlation at the old delay up to there, and at the new one from there on, has the greatest sum.
    """
    stop = max(before.start + 1, after.start + SEGMENT - omitted)
    start = max(before.start, stop - 2 * REACH)

    def summed(first: int, delay: int, way: int) -> NDArray[Any]:
        heard = mic.white(first, stop - start)
        lags = range(delay - DRIFT, delay + DRIFT + 1)
        sums = [np.cumsum((heard * far_end.white(first - lag, stop - start))[:, ::way], 1) for lag in lags]
        return np.asarray(np.abs(sums).max((0, 1))[::way])

    return start + int(np.argmax(summed(start, before.delay, 1) + summed(start + omitted, after.delay, -1)))


def _round_trip(timeline: Sequence[tuple[Peak, bool]]) -> int | None:
    """By how much the echo's delay exceeds a return's, where one is seen after the other with no gap between."""
    trips = [(b.delay - a.delay) * (b_echo - a_echo) for (a, a_echo), (b, b_echo) in itertools.pairwise(timeline)]
    trips = [trip for trip in trips if 2 * DRIFT < trip < NEAR]
    return statistics.median_high(trips) if trips else None


def schedule(echo: list[Peak], returns: list[Peak], longest: int, tracks: tuple[Track, Track]) -> tuple[Steps, Steps]:
    """From when on the far end is delayed by how much; and the gaps, at which the echo's delay changes by how much.

    The canceller follows delays from 0 to `longest`. `tracks` are read only to find where a gap lies.
    """
    timeline = sorted([(peak, True) for peak in echo] + [(peak, False) for peak in returns])
    trip = _round_trip(timeline)
    clear = CLEAR if trip is None else min(CLEAR, trip // 2)
    most = longest if trip is None else min(longest, trip - clear)
    target, echo_delay = min(TARGET, most // 2), echo[0].delay if echo else 0
    seen = echo_delay if 0 <= echo_delay <= most else target  # the echo's delay, as the canceller sees it
    least = min(target // 2, seen - DRIFT)
    shifts, gaps, jumped_at = [(0, echo_delay - seen)], Steps(), 0
    for (before, _), (peak, is_echo) in itertools.pairwise(timeline[:1] + timeline):
        old = new = shifts[-1][1]
        change = peak.delay - echo_delay if is_echo else 0
        if is_echo:  # a gap is hidden from the canceller; drift and slips are not, until they add up
            seen += change if abs(change) <= SLIP else 0
            seen = seen if least <= seen <= most else target
            echo_delay, new = peak.delay, peak.delay - seen
        elif -clear < peak.delay - old < longest + TAIL:
            new = peak.delay + (2 * CLEAR if trip is None else trip - seen)
        at = 0 if peak is before else peak.start
        if at and abs(new - old) > SLIP:
            cut = _change_point(*tracks, before, peak, max(0, new - old))
            at = jumped_at = max(0, cut - max(before.delay - old, peak.delay - new))
        if new != old:
            shifts = [*(shift for shift in shifts if shift[0] < at), (at, new)]
        if abs(change) > SLIP:
            gaps.append((jumped_at, change))
    return shifts, gaps
