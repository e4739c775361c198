"""Aligning a recording's tracks before the canceller runs, and saying what was found.

`links` finds the delays at which the tracks share a sound, `cause` tells an echo from a return of the user's own voice,
and `planner` shifts the far end.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rtaec.notices import Code, Notice
from rtaec.offline.cause import ECHO, RETURN, faintness, weigh
from rtaec.offline.links import LONGEST_TRIP, SAME_GAIN_DB, Link, Sighting, follow_links
from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.planner import Plan
from rtaec.offline.tracks import RATE, SEGMENT_S, SIGNIFICANT, SLIP, Tracks

FAINT = 0.5  # of `faintness`: so small a part of its track is neither an echo's source nor a swapped file
ON_TIMING = (Code.FAR_END_LATE, Code.CAUSE_UNCLEAR, Code.ECHO_TOO_LATE, Code.WRONG_RATE, Code.CLOCK_DRIFT)
ON_RETURNS = (Code.VOICE_RETURNED,)
ON_ECHO = (Code.NO_ECHO, Code.ECHO_LOST)


class Shift(NamedTuple):
    at_s: float  # in the microphone's time
    to_s: float  # by which the far end is delayed from there on; or brought forward


class Alignment(NamedTuple):
    shifts: Sequence[Shift] = ()
    warnings: Sequence[Notice] = ()
    settled: Sequence[Code] = ()  # the canceller's warnings that no longer apply

    def with_own(self, warnings: Sequence[Notice]) -> list[Notice]:
        """The canceller's warnings rest on its last seconds, and give way to what the whole files have shown."""
        return [*self.warnings, *(each for each in warnings if each.code not in self.settled)]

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


def _return_warning(link: Link, is_alone: bool, is_faint: bool) -> str:
    """`is_alone` if there is no echo beside it. A faint copy is beyond doubt, so it gets no flag."""
    delay = link.matches[0].delay
    later = f" {-delay / RATE:.2f} s later" if -LONGEST_TRIP < delay < 0 else ""
    advice = "nothing needs to be changed"
    if is_alone and not is_faint and delay >= 0:
        advice = f"if echo is left, add --delay-ms={1000 * delay / RATE:.0f}"
    elif is_alone and not is_faint:
        advice += ", unless the microphone and the far end are swapped"
    return f"the far end repeats the user's own voice{later}, which was not taken for an echo; {advice}"


def _may_be_echo(doubt: Link, returned: Link, points: float) -> bool:
    """Otherwise it is more of the return, across a gap. An echo has less gain than the return."""
    return points >= 0 or bool(np.mean(returned.gains_db - doubt.gains_db) > SAME_GAIN_DB and points > RETURN / 2)


def _strongest(sightings: Sequence[Sighting]) -> Link | None:
    links = dict.fromkeys(sighting.link for sighting in sightings)
    return max(links, key=lambda link: sum(match.score for match in link.matches), default=None)


def _credible(sightings: Sequence[Sighting], points: dict[Link, float]) -> list[Sighting]:
    """A link seen once may be a sound played twice. Beside an echo it counts if it is plain, or a small slip."""
    echoes = {match.delay for match, link, _ in sightings if len(link.matches) > 1 and points[link] >= ECHO}

    def counts(sighting: Sighting) -> bool:
        match, link, _ = sighting
        if len(link.matches) > 1 or match.score < SIGNIFICANT:
            return len(link.matches) > 1
        is_plain = points[link] <= RETURN or (points[link] >= ECHO and not sighting.equals)
        is_alone = not echoes and not sighting.equals
        return is_plain or is_alone or any(abs(match.delay - delay) <= SLIP for delay in echoes)

    return list(filter(counts, sightings))


def align(inputs: Inputs, followed_s: float, advance: Callable[[float], None]) -> Alignment:
    """For a canceller that follows delays from 0 to `followed_s`. `advance` gets counts of the microphone's frames."""
    with contextlib.ExitStack() as stack:
        tracks = Tracks(pair := Pair(inputs, stack))
        sightings = follow_links(tracks, lambda: advance(SEGMENT_S * pair.rate))
        powers = tracks.mic.powers(), tracks.far.powers()
    points = weigh(sightings, *powers, pair.loudspeakers == 1)
    sightings = _credible(sightings, points)
    with contextlib.ExitStack() as stack:
        plan = Plan(sightings, points, round(followed_s * RATE), Tracks(Pair(inputs, stack)))
    # What was there beside an echo is no sign of a gap.
    doubts = [each for each in plan.doubts if not plan.echo or each.link.matches[0].start >= plan.echo.match.start]
    doubt, returned, remarks = _strongest(doubts), _strongest(plan.returns), []
    if doubt is not None and (returned is None or _may_be_echo(doubt, returned, points[doubt])):
        remarks.append(Notice(Code.CAUSE_UNCLEAR, _doubt_warning(doubt, plan.echo is not None)))
    elif returned is not None:
        text = _return_warning(returned, plan.echo is None, faintness(returned, *powers) > FAINT)
        remarks.append(Notice(Code.VOICE_RETURNED, text))
    settled = ON_TIMING * bool(sightings) + ON_RETURNS * bool(remarks) + ON_ECHO * bool(remarks and not plan.echo)
    shifts = [Shift(at / RATE, to / RATE) for at, to in plan.shifts] if any(to for _, to in plan.shifts) else []
    return Alignment(shifts, [*remarks, *(Notice(Code.TRACK_GAP, _gap_warning(*gap)) for gap in plan.gaps)], settled)
