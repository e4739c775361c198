"""Following, from start to end, each delay at which the two tracks hold the same sound, whichever is its source."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.offline.tracks import (
    BANDS,
    CLEARLY,
    LEVEL_FRAME,
    RATE,
    REACH,
    SEGMENT,
    SIGNIFICANT,
    SLIP,
    Match,
    Tracks,
    band_powers,
    beats,
)

FOLLOWED = 4  # links beside the newest: an echo and a return, before and after a gap
OPENING_S = 180  # of the microphone in which every segment is searched widely, until a link is found
HOPEFUL_S = 36  # after a match, for as long as a gap in the far end may still be open
SELDOM = 6  # otherwise only every so many segments are searched widely: that is slow
ROUND_TRIP_S = (0.015, 3.0)  # from a return's delay to the echo's: through two devices, and perhaps a network
STEADY_S = 0.002  # drift moves a peak by less than this from one match to the next
SAME_GAIN_DB = 6.0  # a peak that has moved further is the same path only if its gain is this close
RING_S = 0.12  # on each side of a peak, in which a room's reflections stand out
EARLY_S = (0.002, 0.025)  # of that: past the peak's own width, and before an echo can follow a return
RINGS_DB = 1.2  # of skew; a copy that no room has touched stays below this
FLAT_DB = 0.75  # deviation among the bands' gains; loudspeakers colour a sound by more, and a mixer does not
UNLIKE = 3.0  # one path's skew, or that deviation, seldom changes by this factor from one segment to the next
PITCH_S = 0.005  # by which the peaks that a voice's pitch makes on the two sides may differ in place
RING_CAP = 25.0  # squared standard deviations that one lag may count for, so that another link's peak is no ringing
COPY_S = 0.25  # windows whose levels are compared
COPY_TOLERANCE = 0.01  # of their power; no loudspeaker and room keep it so exactly
COPY_WINDOWS = 3  # that must agree; fewer may do so by chance

RING, PITCH = round(RING_S * RATE), round(PITCH_S * RATE)
SHORTEST_TRIP, LONGEST_TRIP = (round(seconds * RATE) for seconds in ROUND_TRIP_S)


class Levels(NamedTuple):
    """Of the frames in which a segment matches."""

    weight: float
    gains_db: NDArray[Any]  # (bands,) of the microphone over the far end
    mic_db: float
    far_db: float
    ringing: NDArray[Any]  # squared scores around the peak


def _skew_db(ringing: NDArray[Any]) -> float:
    """Correlation after the peak over that before it. Only what rings at once is surely no other link's peak."""
    first, last = (round(seconds * RATE) for seconds in EARLY_S)
    after, before = ringing[RING:] + 1, ringing[RING::-1] + 1
    early, late = (10 * np.log10(after[s].sum() / before[s].sum()) for s in (slice(first, last), slice(last, None)))
    return float(min(early, (3 * early + late) / 4))


def _are_unlike(one: float, other: float, limit: float) -> bool:
    """Whether they lie on either side of the limit, and not both near it."""
    low, high = sorted((one, other))
    return low < limit < high and high > UNLIKE * low


@dataclasses.dataclass(eq=False)
class Link:
    """One path between the tracks, with what it has shown of its direction."""

    matches: list[Match] = dataclasses.field(default_factory=list)
    weight: float = 0.0
    gains_db: NDArray[Any] = dataclasses.field(default_factory=lambda: np.zeros(BANDS))
    mic_db: float = 0.0
    far_db: float = 0.0
    ringing: NDArray[Any] = dataclasses.field(default_factory=lambda: np.zeros(2 * RING + 1))  # around the peak
    copies: int = 0  # matches that are exact

    def add(self, match: Match, levels: Levels, tracks: Tracks) -> None:
        self.matches.append(match)
        self.weight += levels.weight
        share = levels.weight / self.weight
        self.gains_db += share * (levels.gains_db - self.gains_db)
        self.mic_db += share * (levels.mic_db - self.mic_db)
        self.far_db += share * (levels.far_db - self.far_db)
        self.ringing += levels.ringing
        self.copies += _is_copy(tracks, match)

    @property
    def is_copy(self) -> bool:
        """Whether the very same material is in both tracks, such as one jingle."""
        return 2 * self.copies >= len(self.matches)

    @property
    def skew_db(self) -> float:
        return _skew_db(self.ringing) * len(self.matches) / (len(self.matches) + 1)

    def continues_in(self, match: Match, levels: Levels) -> bool:
        """A path keeps its gain, colour and ringing when it slips. A monitor's copy may lie as near to the echo."""
        moved = abs(match.delay - self.matches[-1].delay)
        return moved <= STEADY_S * RATE or (
            moved <= SLIP
            and abs(np.mean(levels.gains_db - self.gains_db)) < SAME_GAIN_DB
            and not _are_unlike(levels.gains_db.std(), self.gains_db.std(), FLAT_DB)
            and not _are_unlike(_skew_db(levels.ringing), _skew_db(self.ringing), RINGS_DB)
        )


class Sighting(NamedTuple):
    """A segment's best match, or a companion of that."""

    match: Match
    link: Link
    equals: tuple[Link, ...]  # other links that match about as well


def _is_copy(tracks: Tracks, match: Match) -> bool:
    heard, played = (
        np.square(track.slow(start, SEGMENT)[0]).reshape(-1, round(COPY_S * RATE)).sum(1)
        for track, start in ((tracks.mic, match.start), (tracks.far, match.start - match.delay))
    )
    return bool(np.sum(np.abs(heard - played) < COPY_TOLERANCE * played) >= COPY_WINDOWS)


def _levels(tracks: Tracks, match: Match) -> Levels:
    heard, played = (match.start, SEGMENT), (match.start - match.delay, SEGMENT)
    products = tracks.mic.white(*heard) * tracks.far.white(*played)
    weights = np.square(products.reshape(len(products), -1, LEVEL_FRAME).mean(2)).max(0) ** 2 + 1e-12
    mic, far_end = band_powers(tracks.mic.slow(*heard)), band_powers(tracks.far.slow(*played))
    mic_db, far_db = (float(np.average(10 * np.log10(each.sum(1)), 0, weights)) for each in (mic, far_end))
    gains_db = np.average(10 * np.log10(mic / far_end), 0, weights)
    scores = tracks.scores(match.start, SEGMENT, match.delay - RING, match.delay + RING)
    return Levels(float(weights.sum()), gains_db, mic_db, far_db, np.minimum(scores**2, RING_CAP))


def _search_widely(tracks: Tracks, start: int, confirmed: Link | None, best: Match | None) -> Match | None:
    """A better match than `best`, within reach of the newest link that has been seen twice."""
    last = None if confirmed is None else confirmed.matches[-1]
    hopeful = start < OPENING_S * RATE if last is None else start - last.start < HOPEFUL_S * RATE
    if not (hopeful or best or start // SEGMENT % SELDOM == 0):
        return best
    likely = 0 if last is None else last.delay
    back = REACH
    if confirmed and last and confirmed.skew_db > 0:  # what the far end has played into a room does not come again
        back = min(REACH, start + SEGMENT - last.start + LONGEST_TRIP)
    found = tracks.anywhere(start, likely - REACH, likely + back, likely)
    return found if beats(found, best) else best


def _owner(followed: list[Link], match: Match, levels: Levels) -> Link:
    fitting = [link for link in followed if link.continues_in(match, levels)]
    return min(fitting, key=lambda link: abs(link.matches[-1].delay - match.delay), default=Link())


def _companions(tracks: Tracks, link: Link) -> Iterator[tuple[Match, Levels]]:
    """A second path that the link's newest match outshines: the return before an echo, or the echo after a return.

    A voice's pitch and a tune's beat give peaks on both sides alike. A reflection has the gain of the link itself,
    while a return has more than the echo, or the two would howl.
    """
    start, delay, _ = link.matches[-1]
    scores = tracks.scores(start, SEGMENT, delay - LONGEST_TRIP, delay + LONGEST_TRIP)
    for side in (-1,) if link.skew_db > RINGS_DB else (-1, 1):
        near, mirrored = (scores[LONGEST_TRIP::way][SHORTEST_TRIP:] for way in (side, -side))
        peak = int(near.argmax())
        if near[peak] > max(SIGNIFICANT, CLEARLY * mirrored[max(0, peak - PITCH) : peak + PITCH].max()):
            match = Match(start, delay + side * (SHORTEST_TRIP + peak), float(near[peak]))
            levels = _levels(tracks, match)
            if side * np.mean(link.gains_db - levels.gains_db) > SAME_GAIN_DB:
                yield match, levels


def follow_links(tracks: Tracks, advance: Callable[[], None]) -> list[Sighting]:
    sightings, followed, start = list[Sighting](), list[Link](), -SEGMENT
    confirmed: Link | None = None

    def sight(match: Match, levels: Levels, equals: tuple[Link, ...]) -> Link:
        link = _owner(followed, match, levels)
        link.add(match, levels, tracks)
        sightings.append(Sighting(match, link, equals))
        others = sorted((each for each in followed if each is not link), key=lambda each: len(each.matches) < 2)
        followed[:] = [link, *others[:FOLLOWED]]
        return link

    while not tracks.mic.ended:
        start += SEGMENT
        advance()
        if not tracks.mic.white(start, SEGMENT).any():
            continue
        known = {link: match for link in followed if (match := tracks.nearby(start, link.matches[-1].delay))}
        best = max(known.values(), key=lambda match: match.score, default=None)
        if best is None or any(beats(link.matches[-1], best) for link in known if known[link] == best):
            best = _search_widely(tracks, start, confirmed, best)
        if best is None:
            continue
        equals = tuple(link for link, match in known.items() if match.delay != best.delay and not beats(best, match))
        link = sight(best, _levels(tracks, best), equals)
        for match, levels in list(_companions(tracks, link)):
            sight(match, levels, (link, *equals))
        if len(link.matches) > 1:  # one segment may match by chance, or repeat an earlier sound
            confirmed = link
    return sightings
