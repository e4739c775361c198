"""The speed at which a client plays queued replies. Each begins anew, so no one speed fits their whole timeline."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.envelope_log import Envelopes

SPEEDS = 1.0125 ** np.arange(-33, 34)  # from 2/3 to 3/2. A reply of 3 s is then at most a frame off at its ends
SILENT = 1e-9  # of the far end's loudest frame: the timeline is empty there
GAP_S, LONGEST_S, LEAST_S = 0.3, 4.0, 1.0  # of silence between replies, and of a reply's start that is compared
EARLIEST_S, LATEST_S = -0.1, 1.0  # delays at which a reply may sound
ENOUGH_S = 4.0  # of replies; less proves nothing
ALIKE = 0.5  # mean correlation of the envelopes at the right speed; an unrelated talker stays under 0.4 at any
CLEARLY = 1.15  # times that at speeds which a player may have by stalling,
STALLING = 0.04  # and their distance from one


def _replies(envelopes: Envelopes) -> list[slice]:
    power, frame_s = envelopes.powers[:, 1], envelopes.frame_s
    sounding = np.flatnonzero(power > SILENT * power.max())
    runs = np.split(sounding, np.flatnonzero(np.diff(sounding) * frame_s > GAP_S) + 1)
    long_runs = (run for run in runs if len(run) * frame_s >= LEAST_S)
    return [slice(run[0], min(run[-1], run[0] + round(LONGEST_S / frame_s))) for run in long_runs]


def _likeness(reply: NDArray[Any], heard: NDArray[Any], speed: float, delays: int) -> float:
    """The highest correlation over the delays."""
    times = np.arange(0, len(reply) - 1, speed)
    played = np.stack([np.interp(times, np.arange(len(reply)), band) for band in reply.T])
    heard = heard[: len(times) + delays - 1]
    shared = np.sum([np.correlate(*pair) for pair in zip(heard.T, played, strict=True)], 0)
    energies = np.correlate(np.square(heard).sum(1), np.ones(len(times)))
    return float((shared / (np.sqrt(energies) * np.linalg.norm(played) + 1e-9)).max())


def find_reply_speed(envelopes: Envelopes) -> float | None:
    """Of the playback over the replies as they were queued. None if that is right, or if they are not heard."""
    replies, frame_s = _replies(envelopes) if len(envelopes.mic) else [], envelopes.frame_s
    lengths = np.array([reply.stop - reply.start for reply in replies])
    if lengths.sum() * frame_s < ENOUGH_S:
        return None
    before, delays = round(-EARLIEST_S / frame_s), round((LATEST_S - EARLIEST_S) / frame_s)
    mic = np.pad(envelopes.mic, ((before, delays + 2 * lengths.max()), (0, 0)))
    table = [[_likeness(envelopes.far_end[r], mic[r.start :], speed, delays) for r in replies] for speed in SPEEDS]
    likeness = np.average(table, 1, lengths)
    usual = likeness[abs(SPEEDS - 1) <= STALLING].max()
    return float(SPEEDS[likeness.argmax()]) if likeness.max() >= max(ALIKE, CLEARLY * usual) else None
