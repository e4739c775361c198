"""When an estimate of the cross-correlation moves the filter's first tap. This only judges: the tracker acts."""

from rtaec.dsp.delay.states import (
    AWAITING,
    DELAY_CHANGED,
    ECHO_GONE,
    ECHO_SEEN,
    NO_ECHO,
    NOTHING,
    Estimates,
    FilterStatus,
    Tracker,
)
from rtaec.jit.kernels import kernel

INSIDE_SHARE = 1 / 3  # of the tail: a later onset leaves the filter too little for the reverberation
MISPLACED_S = 0.03  # a filter that is not good moves to an onset this far behind its first tap
FIRST_ESTIMATES_S = 1.5  # these may be a pitch period off, so a filter that is not proven follows the next closely
GOOD_FOR_S = 2.0  # of far end after it has cancelled well, in which a filter stays where it is: a burst of double talk
INSISTING = 8  # estimates, less those against, that move a filter which fits; those in a pause only repeat the last
PATIENCE_S = 0.4  # of far end for which each estimate keeps an echo that is not cancelled,
MOST_PATIENCE_S = 8.0  # and all of them together


@kernel
def is_free(tracker: Tracker, status: FilterStatus) -> bool:
    """Whether the filters have nothing to lose by a move."""
    return status.fit == NO_ECHO or tracker.state == AWAITING


@kernel
def is_good(tracker: Tracker, status: FilterStatus) -> bool:
    """Whether the filters have lately left no room for an echo outside them."""
    return status.proven and tracker.estimates.since_well < GOOD_FOR_S * tracker.rate


@kernel
def _is_inside(tracker: Tracker, behind: float) -> bool:
    """Whether the filter covers an echo whose onset is so far behind its first tap."""
    return -tracker.tolerance <= behind <= INSIDE_SHARE * tracker.tail


@kernel
def _is_misplaced(tracker: Tracker, status: FilterStatus, behind: float) -> bool:
    if not _is_inside(tracker, behind):
        return True
    if not status.proven and tracker.estimator.age < FIRST_ESTIMATES_S * tracker.rate:
        return behind > 2 * tracker.lead
    return behind > MISPLACED_S * tracker.rate and not is_good(tracker, status)


@kernel
def judge_onset(tracker: Tracker, status: FilterStatus) -> int:
    """The event for the newest estimate, whose onset needs no proof."""
    estimates, behind = tracker.estimates, tracker.estimator.onset - tracker.far.delay
    inside = _is_inside(tracker, behind)
    if tracker.fixed:
        return ECHO_SEEN if inside else NOTHING
    if is_free(tracker, status) or (status.fit == ECHO_GONE and not inside):
        estimates.misplaced = 0
        return DELAY_CHANGED
    if not _is_misplaced(tracker, status, behind):
        estimates.misplaced = max(0, estimates.misplaced - 1)
        return ECHO_SEEN
    # After a loud tone, speech is too soft to count as playing, but its peak grows.
    is_news = tracker.playing or tracker.estimator.strength > estimates.strength
    estimates.strength = tracker.estimator.strength
    if is_news and not status.cancelling_well:
        estimates.misplaced += 1
    if estimates.misplaced < INSISTING:
        return NOTHING
    estimates.misplaced = 0
    return DELAY_CHANGED


@kernel
def add_patience(estimates: Estimates, seconds: float, rate: int) -> None:
    estimates.patience = min(MOST_PATIENCE_S * rate, max(0.0, estimates.patience) + seconds * rate)


@kernel
def count_block(tracker: Tracker, status: FilterStatus) -> None:
    estimates = tracker.estimates
    if status.cancelling_well:
        estimates.since_well = 0
    elif tracker.playing:
        estimates.since_well += tracker.block
    if tracker.playing and status.fit != NO_ECHO and not status.proven:
        estimates.patience -= tracker.block


@kernel
def is_false_alarm(tracker: Tracker, status: FilterStatus) -> bool:
    """Whether the filters hold an echo that they do not cancel, and that is no longer seen."""
    return status.fit != NO_ECHO and not status.proven and tracker.estimates.patience < 0
