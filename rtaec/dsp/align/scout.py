"""Seeking an unknown echo beyond the delays that the search covers, in a far end that is queued.

A second search goes over the microphone's recent past, against one stretch of the far end in each block.
"""

from rtaec.dsp.align.delay_search import DelaySearch, search_again
from rtaec.dsp.maths.history import History, total_power
from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

PAST_S = 0.5  # of the microphone: two or three syllables
STRETCH_S = 1.0  # of delays that are searched at once
CONVINCING = 10.0  # standard deviations; more than the search needs, since there are six times the delays
# What comes after the microphone's sound may be a copy of it, as when the other side echoes the user. So each sighting
# adds how much it rings, less a toll. Copies have -2 to 2.5 dB, and rooms 2 to 7.
TOLL_DB, CAUSE_DB, LEAST_CAUSE_DB = 2.0, 2.5, -10.0
EVERY_S = (0.06, 4.0)  # of sound between two rounds at first, and at last: on headphones there is never an echo
SLOWING = 1.3  # factor on that time after each round


class Scout(State):
    """Times are in samples."""

    search: list[DelaySearch]  # none until a far end is queued
    onset: float  # the result: the echo's delay
    cause_db: float  # that sum
    stretch: int  # the next of this round: 0, 1, 2, 3 ... begin at -1, 1, -2, 2 ... times STRETCH_S
    due: float  # sound in the microphone until the next round
    every: float
    rate: int

    def __init__(self, rate: int) -> None:
        self.search, self.rate, self.every = [], rate, EVERY_S[0] * rate

    def equip(self, loudspeakers: int, lookback: int) -> None:
        self.search = [DelaySearch(loudspeakers, self.rate, round(STRETCH_S * self.rate), lookback)]


@kernel
def hurry(scout: Scout) -> None:
    """There is new reason to expect an echo."""
    scout.due = scout.every = EVERY_S[0] * scout.rate


@kernel
def _is_cause(scout: Scout, search: DelaySearch, longest: int) -> bool:
    if scout.onset >= 0:
        return scout.onset > longest
    scout.cause_db = max(LEAST_CAUSE_DB, scout.cause_db + search.ringing_db - TOLL_DB)
    if scout.cause_db < CAUSE_DB:
        scout.every = EVERY_S[0] * scout.rate if scout.cause_db > 0 else scout.every
        return False
    scout.cause_db = 0.0
    return True


@kernel
def scout_on(scout: Scout, far: History, mics: History, longest: int, block: int) -> bool:
    """Call for each block with an unknown sound. True if it is an echo at `onset`, outside 0 to `longest`."""
    width, past = int(STRETCH_S * scout.rate), int(PAST_S * scout.rate)
    scout.due -= block
    while scout.due <= 0:
        steps = scout.stretch // 2 + 1
        first = longest + (steps - 1) * width if scout.stretch % 2 else -steps * width
        scout.stretch += 1
        if steps * width > far.ahead:
            scout.stretch, scout.due = 0, scout.every
            scout.every = min(EVERY_S[1] * scout.rate, SLOWING * scout.every)
        elif first < far.ahead and total_power(far, mics.now - first, width + past) > TINY:
            search = scout.search[0]
            found = search_again(search, far, mics, past, first)
            scout.onset = first + search.onset
            return found and search.top > CONVINCING and _is_cause(scout, search, longest)
    return False
