"""Finding the moment at which a track omits audio, between a match at the old delay and one at the new."""

import numpy as np

from rtaec.offline.tracks import RATE, REACH, SEGMENT, Match, Tracks, beats

FRAME_S = 0.1  # in steps of which a gap's place is found
FRAME_LAGS = 6  # samples to either side that a frame may match at, for drift
FRAME_CHANCE = 8.0  # the squared standard deviations that a frame reaches by chance


def place_gap(tracks: Tracks, before: Match, after: Match, trip: int | None) -> int:
    """The microphone's last sample at the old delay.

    `trip` is how much earlier than the echo a return lies, which tells the delay while only the user talks.
    """
    earliest, frame = max(before.start, after.start - 2 * REACH), round(FRAME_S * RATE)
    while (
        after.start - SEGMENT > earliest
        and (earlier := tracks.nearby(after.start - SEGMENT, after.delay))
        and not beats(after, earlier)
    ):
        after = earlier
    blind = max(0, after.delay - before.delay)  # echo whose far end is missing
    starts = range(earliest, max(earliest + 1, after.start + SEGMENT - blind), frame)

    def evidence(start: int, delay: int) -> float:
        lags = [delay] if trip is None else [delay, delay - trip]
        best = max(tracks.scores(start, frame, lag - FRAME_LAGS, lag + FRAME_LAGS).max() for lag in lags)
        return float(best**2 - FRAME_CHANCE)

    leads = np.cumsum([0, *(evidence(s, before.delay) - evidence(s + blind, after.delay) for s in starts)])
    return earliest + frame * int(leads.argmax())
