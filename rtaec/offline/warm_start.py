"""Learning a recording's echo path from its opening, so that the real pass need not start from nothing.

A scout cancels the opening from a cold start. What it has learnt is copied a few times on the way, because the path may
change. Each copy is then tried on the first seconds, and the one that leads the cold start by most is taken.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.learnt import Learnt, start_with
from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.path_change.monitor import ABSENT
from rtaec.engine.running import Core

OPENING_S = 16.0  # a filter gains little from more, even in double talk
COPIES_AT_S = (4.0, 8.0)  # and at the opening's end; these are for a path that changes before that
SHORTEST_S = 2.0  # from less, a filter learns too much of the near end's voice
TRIAL_S = 1.5  # of audible echo, after which a cold start has made up most of a right filter's lead
LEAST_LEAD_DB = 0.5  # a filter that has merely heard the same voice before can lead by less
STRETCH_S, MOST_BEHIND_DB = 0.25, 1.0  # no syllable may come out audibly louder than from the cold start

Block = tuple[NDArray[np.float32], NDArray[np.float32]]  # of the microphones and the far end


def _cancel(scout: Core, block: Block) -> NDArray[Any]:
    """The linear output's level in dB, per microphone."""
    scout.process(*block)
    return np.asarray(10 * np.log10(scout.engine.linear.var(1) + TINY))


def _lead_db(scout: Core, learnt: Learnt, blocks: Sequence[Block], cold_db: Sequence[NDArray[Any]]) -> float:
    """By how much less than the cold start this one leaves where echo is audible; 0 if it is wrong at a microphone."""
    scout.reset()
    start_with(canceller := scout.engine.default[0], learnt)
    block_s, heard_s, leads_db, audible = len(blocks[0][0]) / scout.sample_rate, 0.0, [], []
    for block, cold in zip(blocks, cold_db, strict=True):
        leads_db.append(cold - _cancel(scout, block))
        if any(channel.monitor.gain_error < ABSENT for channel in canceller.channels):
            return 0.0
        audible.append([channel.filters.audible + TINY for channel in canceller.channels])
        if (heard_s := heard_s + max(audible[-1]) * block_s) >= TRIAL_S:
            break
    stretches = np.lib.stride_tricks.sliding_window_view(leads_db, max(1, round(STRETCH_S / block_s)), 0)
    return float(np.average(leads_db, weights=audible)) if stretches.mean(2).min() > -MOST_BEHIND_DB else 0.0


def learn_opening(scout: Core, mic: NDArray[np.float32], far_end: NDArray[np.float32]) -> Learnt | None:
    """What to start with, from the first OPENING_S of both signals; None if a cold start is as good."""
    size, rate, canceller = scout.engine.mic.shape[1], scout.sample_rate, scout.engine.default[0]
    if len(mic) < SHORTEST_S * rate:
        return None
    blocks = [(mic[at : at + size], far_end[at : at + size]) for at in range(0, len(mic) - size + 1, size)]
    due, cold_db, copies = {round(second * rate / size) for second in COPIES_AT_S} | {len(blocks)}, [], []
    for block in blocks:
        cold_db.append(_cancel(scout, block))
        if len(cold_db) in due and any(channel.lock.held for channel in canceller.channels):
            copies.append(Learnt(canceller))
    leads_db = [_lead_db(scout, learnt, blocks, cold_db) for learnt in copies]
    return copies[np.argmax(leads_db)] if max(leads_db, default=0.0) >= LEAST_LEAD_DB else None
