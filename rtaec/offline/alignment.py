"""Aligning a recording's tracks before the canceller runs, and saying what was found.

`links` finds the delays at which the tracks share a sound, `cause` tells an echo from a return of the user's own voice,
and `planner` shifts the far end.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rtaec.offline.cause import ECHO, RETURN, SURE_RETURN, faintness, weigh
from rtaec.offline.links import Link, Sighting, follow_links
from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.planner import Plan
from rtaec.offline.tracks import RATE, SEGMENT_S, SLIP, Tracks

FAINT = 0.5  # of `faintness`: a copy that is this small a part of its track is no sign of swapped files


class Shift(NamedTuple):
    at_s: float  # in the microphone's time
    to_s: float  # by which the far end is delayed from there on; or brought forward


class Alignment(NamedTuple):
    shifts: Sequence[Shift] = ()
    gaps: Sequence[str] = ()  # a warning for each
    remark: str | None = None  # on a far end that repeats the microphone, or may do so
    is_known: bool = False  # the search has found a sound that the tracks share

    def shift_s(self, second: float) -> float:
        return next((shift.to_s for shift in reversed(self.shifts) if shift.at_s <= second), 0.0)


def _clock(sample: int) -> str:
    minutes, seconds = divmod(round(sample / RATE, 1), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:04.1f}"


def _gap_warning(at: int, change: int) -> str:
    omits = f"the {'far end' if change > 0 else 'microphone'}'s track omits {abs(change) / RATE:.2f} s"
    return f"gap at {_clock(at)}: {omits}, and the far end was shifted to match"


def _doubt_warning(link: Link, follows_echo: bool) -> str:
    start, delay, _ = link.matches[0]
    since, part = (f"from {_clock(start)} on, ", "process that part with") if follows_echo else ("", "add")
    return (
        f"{since}the far end has the microphone's sound {abs(delay) / RATE:.2f} s {'later' if delay < 0 else 'earlier'}"
        f", which may be the user's own voice and was left in; if it is an echo, {part} "
        f"--delay-ms={1000 * delay / RATE:.0f}"
    )


def _return_warning(link: Link, may_be_swapped: bool) -> str:
    delay_s = link.matches[0].delay / RATE
    later = f" {-delay_s:.2f} s later" if delay_s < 0 else ""
    advice = "nothing needs to be changed" + ", unless the microphone and the far end are swapped" * may_be_swapped
    return f"the far end repeats the user's own voice{later}, which was not taken for an echo; {advice}"


def _strongest(sightings: Sequence[Sighting]) -> Link | None:
    links = dict.fromkeys(sighting.link for sighting in sightings)
    return max(links, key=lambda link: sum(match.score for match in link.matches), default=None)


def _credible(sightings: Sequence[Sighting], points: dict[Link, float]) -> list[Sighting]:
    """A link that is seen once may be a sound played twice. Beside an echo it counts as a small slip or a sure return."""
    echoes = {match.delay for match, link, _ in sightings if len(link.matches) > 1 and points[link] >= ECHO}

    def counts(sighting: Sighting) -> bool:
        match, link, _ = sighting
        if len(link.matches) > 1 or not echoes or points[link] <= SURE_RETURN:
            return True
        return points[link] > RETURN and any(abs(match.delay - delay) <= SLIP for delay in echoes)

    return list(filter(counts, sightings))


def align(inputs: Inputs, followed_s: float, advance: Callable[[float], None]) -> Alignment:
    """For a canceller that follows delays from 0 to `followed_s`. `advance` gets counts of the microphone's frames."""
    with contextlib.ExitStack() as stack:
        tracks = Tracks(pair := Pair(inputs, stack))
        sightings = follow_links(tracks, lambda: advance(SEGMENT_S * pair.rate))
        powers = tracks.mic.powers(), tracks.far.powers()
    points = weigh(sightings, *powers)
    sightings = _credible(sightings, points)
    with contextlib.ExitStack() as stack:
        plan = Plan(sightings, points, round(followed_s * RATE), Tracks(Pair(inputs, stack)))
    doubt, returned, remark = _strongest(plan.doubts), _strongest(plan.returns), None
    if doubt is not None and (returned is None or points[doubt] >= 0):
        remark = _doubt_warning(doubt, plan.echo is not None)
    elif returned is not None:
        remark = _return_warning(returned, plan.echo is None and faintness(returned, *powers) < FAINT)
    shifts = [Shift(at / RATE, to / RATE) for at, to in plan.shifts] if any(to for _, to in plan.shifts) else []
    return Alignment(shifts, [_gap_warning(*gap) for gap in plan.gaps], remark, bool(sightings))
