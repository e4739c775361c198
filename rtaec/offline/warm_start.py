"""Learning a recording's echo path from its opening, so that the real pass need not start from nothing.

A scout cancels the opening from a cold start, and what it has learnt is copied a few times on the way, because the path
may change. Each copy is then tried on the first seconds. The best is taken, if it beats the cold start from the outset.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.learnt import Learnt, start_with
from rtaec.dsp.maths.vectors import TINY
from rtaec.engine.running import Core

OPENING_S = 16.0  # a filter gains little from more, even in double talk
COPIES_AT_S = (4.0, 8.0)  # and at the opening's end; the earlier ones are for a path that changes before that
SHORTEST_S = 2.0  # from less, a filter has learnt too much of the near end's voice
# Seconds of audible echo. The outset ends before a wrong filter can have been replaced, and the trial when a cold start
# has caught up with most of a right one's lead.
OUTSET_S, TRIAL_S = 0.15, 1.5
LEAST_LEAD_DB = 0.5  # over the cold start in each of the two; a filter for an echo that is not there has about 0
STRETCH_S, MOST_BEHIND_DB = 0.25, 1.0  # no syllable may come out audibly louder than from the cold start


class Block(NamedTuple):
    """Per microphone."""

    left_db: NDArray[Any]  # the linear output's level
    audible: NDArray[Any]  # the estimated echo's share of it and the error together


def _cancel(core: Core, mic: NDArray[np.float32], far_end: NDArray[np.float32]) -> Block:
    core.process(mic, far_end)
    audible = [channel.filters.audible for channel in core.engine.default[0].channels]
    return Block(10 * np.log10(core.engine.linear.var(1) + TINY), np.array(audible))


def _lead_db(leads_db: NDArray[Any], audible: NDArray[Any], block_s: float) -> float:
    """One figure for a trial's (blocks, microphones), in which blocks count as far as the echo is audible.

    It is 0 for a start that is wrong at the outset, or falls behind at any microphone.
    """
    heard_s = np.cumsum(audible.mean(1)) * block_s
    if heard_s[-1] < OUTSET_S:
        return 0.0
    outset = slice(np.searchsorted(heard_s, OUTSET_S) + 1)
    stretch = min(len(leads_db), max(1, round(STRETCH_S / block_s)))
    behind_db = -np.lib.stride_tricks.sliding_window_view(leads_db, stretch, 0).mean(2).min()
    if behind_db > MOST_BEHIND_DB or np.average(leads_db[outset], weights=audible[outset]) < LEAST_LEAD_DB:
        return 0.0
    return float(np.average(leads_db, weights=audible))


def learn_opening(scout: Core, mic: NDArray[np.float32], far_end: NDArray[np.float32]) -> Learnt | None:
    """What to start with, from the first OPENING_S of both signals; None if a cold start is as good."""
    block, rate = scout.engine.mic.shape[1], scout.sample_rate
    if len(mic) < SHORTEST_S * rate:
        return None
    blocks = [(mic[at : at + block], far_end[at : at + block]) for at in range(0, len(mic) - block + 1, block)]
    due = {round(second * rate / block) for second in COPIES_AT_S} | {len(blocks)}
    cold_db, copies = [], []
    for each in blocks:
        cold_db.append(_cancel(scout, *each).left_db)
        if len(cold_db) in due and any(channel.lock.held for channel in scout.engine.default[0].channels):
            copies.append(Learnt(scout.engine.default[0]))

    def trial(learnt: Learnt) -> float:
        scout.reset()
        start_with(scout.engine.default[0], learnt)
        leads_db, audible, heard_s = [], [], 0.0
        for each, cold in zip(blocks, cold_db, strict=True):
            warm = _cancel(scout, *each)
            leads_db.append(cold - warm.left_db)
            audible.append(warm.audible)
            if (heard_s := heard_s + warm.audible.mean() * block / rate) >= TRIAL_S:
                break
        return _lead_db(np.array(leads_db), np.array(audible), block / rate)

    leads_db = [trial(learnt) for learnt in copies]
    return copies[np.argmax(leads_db)] if max(leads_db, default=0.0) >= LEAST_LEAD_DB else None
