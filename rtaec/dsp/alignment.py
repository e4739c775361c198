"""Placing the filters' first tap just ahead of the echo, from what the delay search finds."""

from rtaec.dsp.channel import Channel, is_troubled
from rtaec.dsp.compiler import kernel
from rtaec.dsp.delay import DelaySearch, search_delay
from rtaec.dsp.far_end import FarEnd
from rtaec.dsp.history import History
from rtaec.dsp.state import State
from rtaec.dsp.vectors import TINY

LEAD_S = 0.004  # taps kept ahead of the echo's onset, for the ringing of converters and resamplers,
LEAD_SHARE = 1 / 32  # but no more than this share of a short tail
SLACK_SHARE = 0.25  # of the lead: an onset this close to the first tap counts as inside the filter
LOOKBACK_SHARE = 1 / 4  # of the tail: the onset is sought this far before the strongest peak,
OUTSIDE_SHARE = 1 / 3  # so only an onset further in than that means that the echo has moved
MISPLACED_S = 0.03  # a filter moves to an onset this far behind its first tap,
GOOD_LEFT = 0.05  # unless it leaves less than this share of the microphone's power
YOUNG_S = 0.5  # the first finding is rough, and for this long the replay makes a move cheap,
YOUNG_LEADS = 2.0  # so an onset this many leads behind the first tap is enough
CONFIRM_S = 1.0  # a filter that still fits is moved only if the search insists for this long
PATIENCE_S = 8.0  # an echo that is neither cancelled nor found again in this much far end was chance
FINDING_WORTH_S = 0.4  # each finding earns this much of it: two onsets that coincide correlate only briefly
ACTIVE_SHARE = 0.01  # the far end counts within 20 dB of its recent peak


class Alignment(State):
    """Times are in samples."""

    search: DelaySearch
    fixed: bool  # the user has set the delay
    longest: float  # the largest delay
    tail: int
    lead: int
    slack: float
    block: int
    rate: int
    onset: float  # of the echo, after the filter's first tap
    found: bool  # an echo has been found at some time
    late: float  # by which the far end was last seen after its echo
    young_until: int
    moving_since: int  # since when the search has wanted another delay; 0 if it does not
    unconfirmed: int  # far-end activity since the search last found the echo,
    patience: float  # and how much is allowed
    far_peak: float

    def __init__(self, loudspeakers: int, block: int, tail: int, rate: int, longest: int) -> None:
        self.search = DelaySearch(loudspeakers, rate, longest, int(LOOKBACK_SHARE * tail))
        self.longest, self.tail, self.block, self.rate = longest, tail, block, rate
        self.lead = round(min(LEAD_S * rate, LEAD_SHARE * tail))
        self.slack = SLACK_SHARE * self.lead


@kernel
def _follow_onset(state: Alignment, far: FarEnd, channels: list[Channel]) -> bool:
    onset, now = state.search.onset, far.history.now
    state.late = -onset if onset < -state.slack else 0.0
    outside = onset < far.delay - state.slack or onset > far.delay + OUTSIDE_SHARE * state.tail
    if state.late > 0 or (state.fixed and outside):
        return False
    none_locked = none_good = all_lost = True
    for m in range(len(channels)):
        none_locked &= not channels[m].locked
        all_lost &= not channels[m].locked or channels[m].lost_samples > 0
        none_good &= not channels[m].proven or channels[m].remembered_left > GOOD_LEFT
    if none_locked:
        state.young_until = now + int(YOUNG_S * state.rate)
    young = now < state.young_until
    behind = onset > far.delay + (YOUNG_LEADS * state.lead if young else MISPLACED_S * state.rate)
    moving = not state.fixed and (((outside or behind) and (none_good or young)) or (outside and all_lost))
    if not moving or state.moving_since == 0:
        state.moving_since = now if moving else 0
    if moving and not (all_lost or young) and now - state.moving_since < CONFIRM_S * state.rate:
        return False
    if moving or (none_locked and not state.fixed):
        state.moving_since = 0
        far.delay = float(int(min(state.longest, max(0.0, onset - state.lead))))
        for m in range(len(channels)):
            channels[m].locked = False
    state.onset, state.found, state.unconfirmed = onset - far.delay, True, 0
    state.patience = min(PATIENCE_S * state.rate, state.patience + FINDING_WORTH_S * state.rate)
    return True


@kernel
def align(state: Alignment, far: FarEnd, mics: History, channels: list[Channel], played: float) -> bool:
    """Search, and set the delay. True if filters that are not locked should now start at that delay."""
    state.far_peak = max(played, state.far_peak * (1 - state.block / state.rate / PATIENCE_S)) + TINY
    if played > ACTIVE_SHARE * state.far_peak:
        state.unconfirmed += state.block
    resting = True
    for m in range(len(channels)):
        resting &= channels[m].proven and not is_troubled(channels[m], mics.now)
    return search_delay(state.search, far.history, mics, resting) and _follow_onset(state, far, channels)
