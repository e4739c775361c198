"""Which track is the source of a sound that both hold: the far end, of an echo, or the microphone, of a return.

The order in time does not tell, since a track may start late. Each cue gives points: positive ones for an echo, and
negative ones for a return. None is proof alone, so each has a limit.
"""

import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.offline.links import FLAT_DB, LONGEST_TRIP, RINGS_DB, SAME_GAIN_DB, SHORTEST_TRIP, Link, Sighting
from rtaec.offline.tracks import BANDS, LEVEL_FRAME, RATE, SEGMENT, SLIP

ECHO = 0.5  # points from which the far end may be brought forward; a dry copy of equal level has none
RETURN = -1.75  # and up to which it is said to repeat the microphone, and the canceller is kept from that sound
SURE_RETURN = -2.5  # which a room's echo does not reach even if it is muted for long

RING_POINTS = (1.25, 3.0)  # per dB of skew, and at most; real devices have 0.2 to 6 dB
CONTEXT_S = 30  # before and after a link's matches, in which its tracks are compared: both sides get a turn
MISSING_DB = 12.0  # under what the gain predicts; no room's colour takes that much from a band
AUDIBLE_DB = (-20.0, 10.0)  # around the matches' level: fainter sound does not count, and louder counts no more
MISSING_SHARES = (0.04, 0.2)  # of the far end, missing in the microphone: what echoes stay under, and returns reach
MISSING_POINTS = 2.0  # no more, since loudspeakers may be muted for a while
TALK_SHARES = (0.03, 0.1)  # of the microphone, missing in the far end: what whole returns stay under, and talk reaches
TALK_POINTS = 0.6  # no more, since the other side's canceller may chop a return
FAINTER_DB = (6.0, 16.0)  # in its own track than the microphone's version: what echoes stay under, and returns reach
FAINTER_POINTS = 2.0
GAIN_DB, GAIN_POINTS = 10.0, 0.4  # a copy is mostly softer than its source, but a microphone may have any gain
BASS_POINTS = ((-20, -10, 6, 16), (-1, 0, 0, 1.25))  # for the dB of bass that the microphone lacks, as in an echo
LOUD_DB, LOUD_RINGS_DB = 3.0, 2.0  # with more gain than this, a flat copy must ring plainly to pass for a room's
MIXED_POINTS = ((-6, 0, 8), (1.2, 0, -2))  # for such a copy's gain in dB: a mixer seldom amplifies
WHOLE_POINTS = 0.75  # more if such a copy has all of the microphone and much besides, as a monitor mix does
BESIDE_ECHO_POINTS = 2.5  # for an earlier link with more gain, while an echo is there as well
NEARER_DB = 3.0  # of gain over an echo just after it; that echo itself would have the same after a slip
TWIN_DB = 2.5  # by which the bands' gains of one path differ on average, before and after a gap
TWIN_SKEW_DB = 0.4  # an echo's twin rings at least a little

_Powers = NDArray[np.float32]  # (frames, bands)


def _db(ratio: Any) -> Any:
    return 10 * np.log10(ratio)


def _is_mixed(link: Link) -> bool:
    """Whether the copy shows no trace of a loudspeaker or a room."""
    most_db = LOUD_RINGS_DB if link.gains_db.mean() > LOUD_DB else RINGS_DB
    return bool(link.gains_db.std() < FLAT_DB and abs(link.skew_db) < most_db)


def _ringing_points(link: Link) -> float:
    """A room rings after its source."""
    per_db, most = RING_POINTS
    return 0.0 if _is_mixed(link) else float(np.clip(per_db * link.skew_db, -most, most))


def _missing_share(source: _Powers, copy: _Powers, level_db: float) -> float:
    """How much of `source` is not in `copy`, which has been brought to its level."""
    faintest, loudest = 10 ** ((level_db + np.array(AUDIBLE_DB)) / 10) / BANDS
    weights = np.sqrt(np.minimum(source, loudest)) * (source > faintest)
    around = np.maximum.reduce([np.roll(copy, frames, 0) for frames in (-1, 0, 1)])  # the frames do not coincide
    return float(weights[_db(source / around) > MISSING_DB].sum() / (weights.sum() + 1e-30))


def _loud_db(powers: _Powers) -> float:
    """The level of a track's sound, whatever the share of its pauses."""
    total = powers.sum(1, dtype=float)
    return float(_db(np.average(total, weights=np.sqrt(total))))


def faintness(link: Link, mic: _Powers, far_end: _Powers) -> float:
    """0 to 1: the far end's version is a small part of its track, and the microphone's is not."""
    return float(np.interp((link.mic_db - _loud_db(mic)) - (link.far_db - _loud_db(far_end)), FAINTER_DB, (0, 1)))


def _level_points(link: Link, mic: _Powers, far_end: _Powers) -> float:
    """All that a source holds is in its copy, while the copy's track may hold more."""
    predicted, gain_db = far_end * 10 ** (link.gains_db / 10), link.gains_db.mean()
    unheard = np.interp(_missing_share(predicted, mic, link.mic_db), MISSING_SHARES, (0, 1))
    extra = np.interp(_missing_share(mic, predicted, link.mic_db), TALK_SHARES, (0, 1))
    points, talk = -MISSING_POINTS * unheard, TALK_POINTS * extra * (1 - unheard)
    if _is_mixed(link):
        by_gain = np.interp(gain_db, *MIXED_POINTS)
        if link.matches[0].delay >= 0:  # where an echo is expected, the gain alone does not overrule that
            by_gain = max(by_gain, RETURN / 2)
        points += by_gain + talk * (gain_db < -FLAT_DB) - WHOLE_POINTS * unheard * (1 - extra)
    else:
        bass = np.interp(np.median(link.gains_db[1:]) - link.gains_db[0], *BASS_POINTS)
        points += talk + bass - GAIN_POINTS * np.clip(gain_db / GAIN_DB, -1, 1)
    return float(points - FAINTER_POINTS * faintness(link, mic, far_end))


def _side_by_side(link: Link, taken: Sequence[int], mic: _Powers, far_end: _Powers) -> tuple[_Powers, _Powers]:
    """Both tracks at the link's delay, and short of the segments that other links have `taken`: a gap may lie there."""
    first, stop = link.matches[0].start, link.matches[-1].start + SEGMENT
    before, after = bisect.bisect_left(taken, first), bisect.bisect_left(taken, stop)
    earliest = max([0, first - CONTEXT_S * RATE, *(start + 2 * SEGMENT for start in taken[:before][-1:])])
    latest = min([len(mic) * LEVEL_FRAME, stop + CONTEXT_S * RATE, *(start - SEGMENT for start in taken[after:][:1])])
    frames = np.arange(min(first, earliest) // LEVEL_FRAME, max(stop, latest) // LEVEL_FRAME)
    starts, delays, _ = np.transpose(link.matches) / LEVEL_FRAME
    played = np.rint(frames - np.interp(frames, starts, delays)).astype(int)
    inside = (played >= 0) & (played < len(far_end))
    return mic[frames[inside]], far_end[played[inside]]


def _is_beside(link: Link, sighting: Sighting, points: float, is_mono: bool) -> bool:
    """Whether the sighting is of an echo that was there at the same time, and leaves `link` to be the return."""
    echo, (start, delay, _), trip = sighting.link, link.matches[-1], sighting.match.delay - link.matches[-1].delay
    if not (SLIP if len(link.matches) == 1 else 0) < trip <= LONGEST_TRIP:  # one segment may be the echo's own slip
        return False
    within = link.matches[0].start < sighting.match.start < start
    amid = any(echo.matches[0].start < match.start < echo.matches[-1].start for match in link.matches)
    together = link in sighting.equals or (within and amid)  # which no pair of gaps explains
    rings = link.skew_db > RINGS_DB
    lead_db = np.mean(link.gains_db - echo.gains_db)
    if is_mono and within and amid and trip <= SLIP and link not in sighting.equals and lead_db > NEARER_DB:
        return True  # the louder path of one loudspeaker would not fall silent, time and again, while the softer sounds
    no_reflection = trip > SLIP or _is_mixed(link)
    if together and no_reflection and echo.skew_db > link.skew_db + RINGS_DB and (delay < 0 or not rings):
        return True
    is_other_path = points < 0 or lead_db > SAME_GAIN_DB
    return bool((together or within or amid) and trip >= SHORTEST_TRIP and is_other_path and not rings)


def _with_twins(link: Link, points: dict[Link, float]) -> float:
    """A link in doubt is settled by the same path on the other side of a gap."""
    first, last = link.matches[0].start, link.matches[-1].start
    twins = [
        each
        for twin, each in points.items()
        if (len(twin.matches) > 1 or each >= ECHO)
        and (twin.matches[-1].start <= first or last <= twin.matches[0].start)
        and np.abs(twin.gains_db - link.gains_db).mean() < TWIN_DB
    ]
    if min(twins, default=0) <= RETURN:
        return min(twins)
    # A return with neither colour nor loss may have the echo's gain by chance.
    is_marked = link.gains_db.std() > TWIN_DB or link.gains_db.mean() < -TWIN_DB
    return max([points[link], *twins]) if is_marked and link.skew_db > TWIN_SKEW_DB else points[link]


def weigh(sightings: Sequence[Sighting], mic: _Powers, far_end: _Powers, is_mono: bool) -> dict[Link, float]:
    """Each link's points. `is_mono` if the far end has one channel."""
    taken = [match.start for match, link, _ in sightings if len(link.matches) > 1]
    ringing = {link: _ringing_points(link) for link in dict.fromkeys(sighting.link for sighting in sightings)}
    points = {link: ringing[link] + _level_points(link, *_side_by_side(link, taken, mic, far_end)) for link in ringing}
    echoes = [sighting for sighting in sightings if points[sighting.link] >= ECHO and len(sighting.link.matches) > 1]
    for link in points:
        if any(_is_beside(link, echo, points[link], is_mono) for echo in echoes):
            points[link] -= BESIDE_ECHO_POINTS + max(0, ringing[link])  # what rang may have been that echo
        if len(link.matches) == 1 and SURE_RETURN < points[link] <= RETURN:  # one segment shows too little
            points[link] = RETURN / 2
    return {link: _with_twins(link, points) if RETURN < each < ECHO else each for link, each in points.items()}
