"""Placing the filters' first tap just ahead of the echo, from what the delay search finds."""

from rtaec.dsp.align.delay_line import DelayLine, set_delay
from rtaec.dsp.align.delay_search import DelaySearch, search_delay, start_over
from rtaec.dsp.maths.history import History
from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

LEAD_S = 0.004  # taps kept ahead of the echo's onset, for the ringing of converters and resamplers
LEAD_SHARE = 1 / 32  # the most of a short tail that the lead may take
SLACK_SHARE = 0.25  # of the lead: an onset this close to the first tap counts as inside the filter
LOOKBACK_SHARE = 1 / 4  # of the tail: the onset is sought this far before the strongest peak
OUTSIDE_SHARE = 1 / 3  # of the tail: an onset further in than the lookback could explain means that the echo has moved
MISPLACED_S = 0.03  # a filter that is not yet good moves to an onset this far behind its first tap
YOUNG_S = 0.5  # the first finding is rough, and for this long the replay makes a move cheap
YOUNG_LEADS = 2.0  # while it is young, an onset this many leads behind the first tap is enough for a move
CONFIRM_S = 1.0  # a filter that still fits is moved only if the search insists for this long
PATIENCE_S = 8.0  # an echo that is neither cancelled nor found again in this much far end was chance
FINDING_WORTH_S = 0.4  # patience that each finding earns: two onsets that coincide correlate only briefly
LATE_FINDINGS = 8  # of a far end after its echo before that is believed: a chance peak lasts for a few
NOTICEABLE = 0.5  # samples of a jump from which on the search's evidence is out of date
ACTIVE_SHARE = 0.01  # the far end counts within 20 dB of its recent peak

UNSEEN, SEEN, MOVED = range(3)  # a block's finding: nothing to act on, an echo inside the filter, or a new delay


class DelayControl(State):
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
    late_findings: int  # less the other findings since
    late_ringing_db: float  # their recent mean
    young_until: int
    moving_since: int  # since when the search has wanted another delay; 0 if it does not
    unconfirmed: int  # far-end activity since the search last found the echo,
    patience: float  # and how much is allowed
    far_peak: float
    playing: bool  # the far end is active in this block

    def __init__(self, loudspeakers: int, block: int, tail: int, rate: int, longest: int, fixed: bool) -> None:
        self.fixed, self.lookback = fixed, int(LOOKBACK_SHARE * tail)
        self.search = DelaySearch(loudspeakers, rate, longest, self.lookback)
        self.longest, self.tail, self.block, self.rate = longest, tail, block, rate
        self.lead = round(min(LEAD_S * rate, LEAD_SHARE * tail))
        self.slack = SLACK_SHARE * self.lead

    def known_onset(self, first_tap: float) -> float | None:
        return first_tap + self.onset if self.found else first_tap + self.lead if self.fixed else None


@kernel
def _follow_onset(state: DelayControl, far: DelayLine, none_held: bool, none_good: bool, all_lost: bool) -> int:
    onset, now = state.search.onset, far.history.now
    late = onset < -state.slack
    state.late_findings = min(2 * LATE_FINDINGS, max(0, state.late_findings + (1 if late else -1)))
    state.late = 0.0 if state.late_findings < LATE_FINDINGS else -onset if late else state.late
    state.late_ringing_db += late * (state.search.ringing_db - state.late_ringing_db) / max(1, state.late_findings)
    outside = onset < far.delay - state.slack or onset > far.delay + OUTSIDE_SHARE * state.tail
    if late or (state.fixed and outside):
        return UNSEEN
    if none_held:
        state.young_until = now + int(YOUNG_S * state.rate)
    young = now < state.young_until
    behind = onset > far.delay + (YOUNG_LEADS * state.lead if young else MISPLACED_S * state.rate)
    moving = not state.fixed and (((outside or behind) and (none_good or young)) or (outside and all_lost))
    if not moving or state.moving_since == 0:
        state.moving_since = now if moving else 0
    if moving and not (all_lost or young) and now - state.moving_since < CONFIRM_S * state.rate:
        return UNSEEN
    moved = moving or (none_held and not state.fixed)
    if moved:
        state.moving_since = 0
        set_delay(far, float(int(min(state.longest, max(0.0, onset - state.lead)))), far.drift)
    state.onset, state.found, state.unconfirmed = onset - far.delay, True, 0
    state.patience = min(PATIENCE_S * state.rate, state.patience + FINDING_WORTH_S * state.rate)
    return MOVED if moved else SEEN


@kernel
def align(
    state: DelayControl, far: DelayLine, mics: History, played: float,
    resting: bool, none_held: bool, none_good: bool, all_lost: bool,
) -> int:  # fmt: skip
    """Search, set the delay, and return the finding. The flags sum up how the microphones' filters are doing."""
    state.far_peak = max(played, state.far_peak * (1 - state.block / state.rate / PATIENCE_S)) + TINY
    state.playing = played > ACTIVE_SHARE * state.far_peak
    if state.playing:
        state.unconfirmed += state.block
    if not search_delay(state.search, far.history, mics, resting):
        return UNSEEN
    return _follow_onset(state, far, none_held, none_good, all_lost)


@kernel
def jump(state: DelayControl, far: DelayLine, delay: float) -> None:
    """A known path has been recognised at this delay."""
    state.young_until, state.late, state.late_findings = 0, 0.0, 0
    if abs(delay - far.delay) > NOTICEABLE:
        start_over(state.search)
    set_delay(far, delay, far.drift)


@kernel
def is_unconfirmed(state: DelayControl) -> bool:
    return state.unconfirmed > state.patience


@kernel
def withdraw(state: DelayControl) -> None:
    """The last finding was chance."""
    state.patience = 0.0
