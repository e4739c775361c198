"""Grouping cross-correlation peaks by their delay, and measuring the cues that tell which track is the source."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.delay.causality import context_log_odds, echo_log_odds
from rtaec.offline.peaks import DRIFT, NEAR, SAME_GAIN_DB, SIGNIFICANT, SLIP, Peak
from rtaec.offline.tracks import FRAME, REACH, SEGMENT

RINGING_SCALE = 1.5  # the verdict takes the plain ratio, as streams have it, which in rooms is this much greater
MISSING_DB = 12.0  # under what the gain predicts; no room's colour takes that much from a band
AUDIBLE_DB = (-29.0, 1.0)  # in a band, around the shared sound's level: less does not count, and more counts no more
PRIOR_FRAMES = 16  # loud frames of a band that count as present in advance, so that a glimpse proves nothing

Ridge = list[Peak]  # the peaks at one delay, which may drift and slip


class Cues(NamedTuple):
    """`rtaec.dsp.delay.causality` explains them."""

    ringing_db: float
    unheard: float
    unplayed: float
    fainter_db: float
    gain_db: float
    precedes: float

    def log_odds(self) -> float:
        return echo_log_odds(*self[:3]) + context_log_odds(*self[3:])


def _continues(last: Peak, peak: Peak) -> bool:
    """A gap can put a return about where the echo was, so a peak that has slipped must have kept its gain.

    Nor may it have slipped to where the microphone has the sound first: that takes a proof of its own.
    """
    may_slip = abs(peak.gain_db - last.gain_db) < SAME_GAIN_DB and not peak.delay < 0 <= last.delay
    return abs(peak.delay - last.delay) <= (SLIP if may_slip else 2 * DRIFT)


def ridges_of(peaks: Sequence[Peak]) -> list[Ridge]:
    """In the order in which they begin, and without those that may be chance."""
    ridges = list[Ridge]()
    for peak in peaks:
        if same := [ridge for ridge in ridges if _continues(ridge[-1], peak)]:
            max(same, key=len).append(peak)
        else:
            ridges.append([peak])
    return [ridge for ridge in ridges if sum(peak.height for peak in ridge) > SIGNIFICANT]


def gains_db(ridge: Ridge) -> NDArray[Any]:
    """(bands,) of the microphone over the far end."""
    return np.asarray(np.subtract(*_levels_db(ridge)))


def _levels_db(ridge: Ridge) -> NDArray[Any]:
    return np.asarray(np.average([peak.levels_db for peak in ridge], 0, [peak.height**2 for peak in ridge]))


def _loud_db(powers: NDArray[Any]) -> float:
    """The level of a track's sound, whatever the share of its pauses."""
    total = powers.sum(1, dtype=float)
    return float(10 * np.log10(np.average(total, weights=np.sqrt(total))))


def _missing_share(source: NDArray[Any], copy: NDArray[Any], level_db: float) -> float:
    """How much of `source` is not in `copy`, which has been brought to its level."""
    faintest, loudest = 10 ** ((level_db + np.array(AUDIBLE_DB)) / 10)
    weights = np.sqrt(np.minimum(source, loudest)) * (source > faintest)
    around = np.maximum.reduce([np.roll(copy, frames, 0) for frames in (-1, 0, 1)])  # the frames do not coincide
    missing = weights[source > around * 10 ** (MISSING_DB / 10)]
    return float(missing.sum() / (weights.sum() + PRIOR_FRAMES * np.sqrt(loudest)))


def _cues(ridge: Ridge, others: Sequence[Ridge], mic: NDArray[Any], far_end: NDArray[Any], louder_db: float) -> Cues:
    first, last, gains = ridge[0].start, ridge[-1].start, gains_db(ridge)
    mic_db, far_db = 10 * np.log10(np.sum(10 ** (_levels_db(ridge) / 10), 1))
    before, after = np.sum([peak.around for peak in ridge], 0) + 1  # as much as one segment has by chance
    # The tracks are compared beyond the ridge too, so that both sides get a turn, unless a gap may lie there.
    start = first + SEGMENT if any(other[0].start < first for other in others) else max(0, first - REACH)
    stop = last if any(other[-1].start > last for other in others) else last + REACH
    frames = np.arange(start // FRAME, min(len(mic), stop // FRAME))
    delays = np.interp(frames * FRAME, [peak.start for peak in ridge], [peak.delay for peak in ridge])
    far_frames = np.rint(frames - delays / FRAME).astype(int)
    inside = (far_frames >= 0) & (far_frames < len(far_end))
    heard, predicted = mic[frames[inside]], far_end[far_frames[inside]] * 10 ** (gains / 10)
    beside = [other[0].delay for other in others if other[0].start < last and first < other[-1].start]
    # Within a slip of it lie reflections and other loudspeakers, but hardly on the other side of zero.
    apart_from = min(0, ridge[0].delay + SLIP) if ridge[0].delay < 0 else ridge[0].delay + SLIP
    return Cues(
        ringing_db=RINGING_SCALE * 10 * np.log10(after / before),
        unheard=_missing_share(predicted, heard, mic_db),
        unplayed=_missing_share(heard, predicted, mic_db),
        fainter_db=mic_db - far_db - louder_db,
        gain_db=gains.mean(),
        precedes=float(any(apart_from < delay < ridge[0].delay + NEAR for delay in beside)),
    )


def measure_cues(ridges: Sequence[Ridge], mic: NDArray[Any], far_end: NDArray[Any]) -> list[Cues]:
    """`mic` and `far_end` are the tracks' powers, (frames, bands)."""
    louder_db = _loud_db(mic) - _loud_db(far_end)
    return [_cues(ridge, [each for each in ridges if each is not ridge], mic, far_end, louder_db) for ridge in ridges]
