"""Shifting the far end so that its echo stays in the canceller's reach, and a return of the user's voice out of it."""

import itertools
from collections.abc import Sequence

from rtaec.offline.cause import ECHO, RETURN
from rtaec.offline.gaps import place_gap
from rtaec.offline.links import LONGEST_TRIP, SHORTEST_TRIP, Link, Sighting
from rtaec.offline.tracks import RATE, SEGMENT, SLIP, Match, Tracks

MARGIN_S = 0.02  # the echo's delay is kept this far inside the canceller's reach
KEPT_S = 0.05  # where it is put: with its onset in reach too, and a return that has gone unseen outside
CLEAR_S = 0.1  # a return is kept this far outside, if the echo leaves room
LEAST_KEPT_S = 0.008  # however near a return lies
TAIL_S = 0.25  # beyond the longest delay, the filter's tail still reaches a return
PRECURSOR_S = 0.005  # and before the shortest, its first taps

MARGIN, KEPT, CLEAR, LEAST_KEPT, TAIL, PRECURSOR = (
    round(seconds * RATE) for seconds in (MARGIN_S, KEPT_S, CLEAR_S, LEAST_KEPT_S, TAIL_S, PRECURSOR_S)
)


def _round_trips(sightings: Sequence[Sighting], points: dict[Link, float]) -> list[int]:
    """By how much the echo lies later than what is no echo, wherever one is seen right after the other."""
    trips = []
    for pair in itertools.pairwise(sightings):
        other, echo = sorted(pair, key=lambda sighting: points[sighting.link])
        if points[other.link] < 0 and points[echo.link] >= ECHO:
            trips.append(echo.match.delay - other.match.delay)
    return sorted(trip for trip in trips if SHORTEST_TRIP <= trip <= LONGEST_TRIP)


class Plan:
    """For a canceller that follows delays up to `longest`. `tracks` are read only where a gap has to be placed."""

    def __init__(self, sightings: Sequence[Sighting], points: dict[Link, float], longest: int, tracks: Tracks) -> None:
        self.shifts = [(0, 0)]  # from when on the far end is delayed by how much
        self.gaps = list[tuple[int, int]]()  # when the echo's delay changes, and by how much
        self.echo: Sighting | None = None  # the last that was followed
        self.returns, self.doubts = list[Sighting](), list[Sighting]()
        self._points, self._longest, self._tracks = points, longest, tracks
        trips = _round_trips(sightings, points)
        self._trip = trips[len(trips) // 2] if trips else None
        nearest = min(trips, default=longest + 3 * CLEAR)
        self._least, self._most = 0, min(longest, max(nearest - CLEAR, nearest // 2))  # the echo's delay once shifted
        self._kept = min(KEPT, longest // 2, max(nearest // 3, LEAST_KEPT))
        self._near = min(CLEAR, (nearest - self._most) // 2)  # no return is this close while the echo is in place
        self._rival: Match | None = None  # one segment may match by chance, or repeat an earlier sound
        self._echo_shift = self._settled = 0  # the shift that suits the echo, and the end of the previous sighting
        first = next(filter(self._is_echo, sightings), None)
        if first is not None:
            self._begin(first)
        for sighting in sightings:
            if first is not None and sighting.match.start >= first.match.start and self._is_echo(sighting):
                self._follow(sighting)
            else:
                (self.returns if points[sighting.link] <= RETURN else self.doubts).append(sighting)
                self._keep_out(sighting)
            self._settled = sighting.match.start + SEGMENT

    def _is_echo(self, sighting: Sighting) -> bool:
        """It takes most to bring the far end forward, less to delay it, and nothing to leave it as it is."""
        (_, delay, _), link, points = sighting.match, sighting.link, self._points[sighting.link]
        if points <= RETURN or (self.echo is None and link.is_copy and abs(delay) > self._longest):
            return False
        stays = 0 <= delay <= self._most if self.echo is None else link is self.echo.link
        after_gap = self.echo is not None and delay < self.echo.match.delay - SLIP
        return stays or points >= (ECHO if after_gap or delay < self._echo_shift else 0)

    def _move(self, at: int, to: int) -> None:
        self.shifts = [*(shift for shift in self.shifts if shift[0] < at), (at, to)]

    def _follow(self, sighting: Sighting) -> None:
        match = sighting.match
        assert self.echo is not None
        if abs(match.delay - self.echo.match.delay) <= SLIP:
            self._carry_on(match)
        elif self.echo.link in sighting.equals:
            return
        elif self._rival is not None and abs(match.delay - self._rival.delay) <= SLIP:
            self._bridge(self.echo.match, self._rival)
        else:
            self._rival = match
            return
        self.echo, self._rival = sighting, None

    def _begin(self, first: Sighting) -> None:
        """The first echo's shift holds from the start."""
        self.echo, match = first, first.match
        if not 0 <= match.delay <= self._most:
            self._echo_shift = match.delay - self._kept
        self._move(0, self._echo_shift)
        delay, margin = match.delay - self._echo_shift, min(MARGIN, self._most // 4)
        self._least, self._most = min(margin, delay - 2), max(self._most - margin, delay + 2)

    def _carry_on(self, match: Match) -> None:
        if not self._least <= match.delay - self._echo_shift <= self._most:  # drift and small slips have added up
            self._echo_shift = match.delay - self._kept
            self._move(match.start + SEGMENT, self._echo_shift)
        elif self.shifts[-1][1] != self._echo_shift:  # a return had to be moved off
            self._move(min(self._settled, match.start), self._echo_shift)

    def _bridge(self, before: Match, after: Match) -> None:
        at = max(0, place_gap(self._tracks, before, after, self._trip) - (before.delay - self._echo_shift))
        self._echo_shift += after.delay - before.delay
        self._move(at, self._echo_shift)
        self.gaps.append((at, after.delay - before.delay))

    def _keep_out(self, sighting: Sighting) -> None:
        """A track that starts early, or a gap in the far end's, can put a return before the voice.

        Just after the voice it does harm too, since a vowel foretells itself. With no echo to lose, even what
        may be a return is moved off from there.
        """
        delay = sighting.match.delay - self.shifts[-1][1]
        if self._points[sighting.link] <= RETURN:
            does_harm = -self._near < delay < self._longest + TAIL
        else:
            does_harm = -CLEAR < delay < -PRECURSOR and self.echo is None
        if does_harm:
            behind = 2 * CLEAR if self._trip is None else self._trip - self._kept
            self._move(min(self._settled, sighting.match.start), sighting.match.delay + behind)
