"""The delay tracker: at what signed delay is the far end in the microphone?

Two estimators report: the cross-correlation (estimator.py), and a match of the known echo path (path_match.py). Only
this state machine moves the delay, a queued far end's read position, and the microphone's own delay.

state      quick matches  slow matches       ends with                        in
SEARCHING  -              yes                filters that fit and cancel      TRACKING
TRACKING   -              -                  filters that do not fit          SEARCHING
VERIFYING  yes            yes                its timeout                      TRACKING if 3 matches have fit; else LOST
AWAITING   yes            if no path holds   3 matches that fit; its timeout  TRACKING; LOST
LOST       -              yes                as SEARCHING; its timeout        TRACKING; SEARCHING
CUT        -              -                  its timeout                      TRACKING

A block that lacks its estimated echo leads to VERIFYING, and so does a move to a match. The hints `expect_reply`,
`expect_slip` and `expect_jump` lead to AWAITING, and `expect_cut` to CUT. Times without a unit are in samples.
"""

import math

from rtaec.dsp.delay.belief import QUICK_WINDOW_S, is_at_present, match_nearby, match_quickly, match_widely
from rtaec.dsp.delay.drift import disengage, engage, timing_step
from rtaec.dsp.delay.estimator import DelayEstimator, estimate_again, forget_frames, start_over, take_samples
from rtaec.dsp.delay.lateness import CERTAIN, forget_lateness, late_log_odds, note_activity, note_copy, note_estimate
from rtaec.dsp.delay.line import rewind
from rtaec.dsp.delay.path_match import KnownPath, plain_left
from rtaec.dsp.delay.read_position import move, step_towards
from rtaec.dsp.delay.states import (
    ACTIVE_SHARE,
    ACTIVITY_S,
    AWAITING,
    CUT,
    DELAY_CHANGED,
    ECHO_GONE,
    ECHO_SEEN,
    FALSE_ALARM,
    FITS,
    LOST,
    NO_ECHO,
    NOTHING,
    PATH_MATCHED,
    SEARCHING,
    SLOW_EVERY_S,
    TRACKING,
    VERIFYING,
    FilterStatus,
    Tracker,
)  # fmt: skip
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.maths.history import silence, span, total_power
from rtaec.dsp.maths.peak import follow_peak
from rtaec.dsp.maths.vectors import variance
from rtaec.dsp.mic_delay import lengthen
from rtaec.jit.kernels import entry, kernel

MISPLACED_S = 0.03  # a filter that is not good yet moves to an onset this far behind its first tap
GOOD_LEFT, FAIR_LEFT = 0.05, 0.15  # of the microphone's power: what a good filter leaves, and one that seldom misses
INSISTING = 8  # estimates in a row, a second's, that move a filter which fits; those in a pause only repeat the last
CREDIT_S = (0.4, 8.0)  # of far end for which each estimate, and all together, keep an echo that is not cancelled
NEW_ECHO_S = (3.0, 0.25)  # an echo found after so long a search is new, and began about this long ago
VERIFYING_S = 0.26  # long enough to outlast a pause between words
AWAITING_S = 0.6  # beyond the longest delay, since a reply may begin with silence
HEAD_START_S = 0.15  # that quick matches get on a reply, before the cross-correlation may restart the filters on it
CONFIRMATIONS = 3  # quick matches that must fit; the later ones refine the first
SWEEPS = (8, 2)  # quick matches that cover all delays after a slip or a missing echo, and after a lesser sign
SLOWING = 1.35  # factor on that time after each
PLAIN_LEFT = (0.12, 0.96)  # the far end as it is leaves less of its own copy, and more where the microphone lacks it
SOUND = 2.0  # a block under this many times the noise floor is not worth a match
WIDE_PAST_S, WIDE_STRENGTH = 0.5, 10.0  # of microphone for an estimate over a queue, and the deviations that it needs


@kernel
def _enter(tracker: Tracker, state: int, lasting: float) -> None:
    tracker.state, tracker.entered, tracker.confirmations = state, tracker.mics.now, 0
    tracker.timeout = tracker.entered + int(lasting)
    if state != SEARCHING:
        tracker.slow_due = tracker.slow_every = SLOW_EVERY_S[0] * tracker.rate


@entry
def expect_reply(tracker: Tracker, at: int) -> None:
    """A hint that queued audio begins here, and will sound at some later time."""
    if not tracker.fixed:
        _enter(tracker, AWAITING, at - tracker.mics.now + tracker.longest + AWAITING_S * tracker.rate)
        tracker.entered = tracker.changed_at = at


@entry
def expect_cut(tracker: Tracker, at: int) -> None:
    """A hint that playback was cut here. What was on its way may or may not still sound."""
    if tracker.state != AWAITING:
        _enter(tracker, CUT, at - tracker.mics.now + tracker.far.delay + tracker.tail)


@entry
def expect_slip(tracker: Tracker, samples: int) -> None:
    """A hint that the microphone has lost so many samples, or has gained them if they are negative."""
    move(tracker.far.history, samples)
    start_over(tracker.estimator)
    expect_reply(tracker, tracker.mics.now)
    tracker.entered, tracker.sweeps = tracker.entered - tracker.longest, SWEEPS[0]


@entry
def expect_jump(tracker: Tracker) -> None:
    """A hint that a captured far end has been laid anew. Its echo may now come a little earlier, so it needs room."""
    if tracker.found and tracker.far.delay < tracker.spare / 2 and not tracker.fixed:
        _hold_microphone(tracker, tracker.far.delay)
    expect_slip(tracker, 0)


@kernel
def start_at(tracker: Tracker, delay: float, onset: float, drift: float) -> None:
    """Before the first block, for an echo that is known already."""
    tracker.far.delay, tracker.onset = min(tracker.longest, max(0.0, delay)), onset
    tracker.found, tracker.credit = True, CREDIT_S[1] * tracker.rate
    if drift != 0:
        engage(tracker.drift[0], drift)


@kernel
def note_echo_lost(tracker: Tracker) -> None:
    """The filters have given their echo up, so the correlation so far is of another."""
    start_over(tracker.estimator)


@kernel
def is_in_doubt(tracker: Tracker) -> bool:
    """Whether the echo of a queued far end may be of any audio around the read position."""
    return tracker.kind == QUEUED and tracker.state in (VERIFYING, AWAITING, LOST)


@kernel
def is_aligned(tracker: Tracker, path: KnownPath) -> bool:
    """Whether the filters may learn from this block, and be judged by it. Without a path they have nothing to lose."""
    return tracker.state != CUT and not (tracker.state == AWAITING and path.version > 0)


@kernel
def _hold_microphone(tracker: Tracker, delay: float) -> bool:
    """From the next block on, so that an echo at `delay` gets the spare one. False if it may not be held so long."""
    added, mics = int(tracker.spare - delay), tracker.mics
    if not lengthen(tracker.mic_delay, added):
        return False
    silence(mics, mics.now, tracker.early + tracker.tail)  # that past is out of step with what follows
    forget_frames(tracker.estimator)
    _enter(tracker, AWAITING, AWAITING_S * tracker.rate)
    forget_lateness(tracker.lateness)
    tracker.far.delay, tracker.changed_at = delay + added, mics.now
    rewind(tracker.far, mics.now - tracker.block)
    return True


@kernel
def _move(tracker: Tracker, delay: float, wanted: float) -> bool:
    """Follow an echo to `delay`. A read position moves so that this becomes `wanted`. False if it cannot be reached."""
    far = tracker.far
    if abs(delay - far.delay) > 0.5:
        start_over(tracker.estimator)
    if tracker.kind == QUEUED:
        step = step_towards(far.history, delay, wanted, tracker.longest)
        if step:
            move(far.history, step)
            forget_frames(tracker.estimator)
        delay += step
    elif delay < -tracker.slack:
        return _hold_microphone(tracker, delay)
    forget_lateness(tracker.lateness)
    far.delay = min(tracker.longest, max(0.0, delay))
    rewind(far, tracker.mics.now - tracker.block)
    return True


@kernel
def _adopt_match(tracker: Tracker, gain: float) -> int:
    delay, tracker.gain = tracker.matcher.match.delay, gain
    refining = tracker.state == VERIFYING and is_at_present(tracker)
    own_delay = tracker.state == AWAITING and 0 <= delay <= tracker.longest  # each reply has one
    if not _move(tracker, delay, delay if own_delay else tracker.far.delay):
        return NOTHING
    if not refining and tracker.state != AWAITING:
        _enter(tracker, VERIFYING, VERIFYING_S * tracker.rate)
        tracker.confirmations = 1
    return PATH_MATCHED


@kernel
def _is_late(tracker: Tracker, estimator: DelayEstimator) -> bool:
    late = estimator.onset < -tracker.slack
    note_estimate(tracker.lateness, late, estimator.onset, estimator.ringing_db)
    return late


@kernel
def _estimate_widely(tracker: Tracker) -> int:
    """Seek an unknown echo path outside the usual delays, in a queued far end."""
    wide, past = tracker.wide_estimator, int(WIDE_PAST_S * tracker.rate)
    tracker.slow_due = max(tracker.slow_due, past / 2)  # any sooner, it would see much the same
    if not estimate_again(wide, tracker.far.history, tracker.mics, past) or wide.strength < WIDE_STRENGTH:
        return NOTHING
    late = _is_late(tracker, wide)
    if not (late_log_odds(tracker.lateness) >= tracker.log_odds if late else wide.onset > tracker.longest):
        return NOTHING
    _move(tracker, wide.onset // 1 - tracker.lead, tracker.spare)
    _enter(tracker, SEARCHING, 0)
    tracker.onset, tracker.found = tracker.lead, True
    tracker.credit, tracker.changed_at = past, tracker.mics.now - past
    return DELAY_CHANGED


@kernel
def _wait_for_far_end(tracker: Tracker, onset: float) -> None:
    """Hold the microphone back for an unknown echo at this negative delay, once it is sure to be one."""
    left = plain_left(tracker.matcher, tracker.far, tracker.mics, int(onset))
    if left < PLAIN_LEFT[0]:
        note_copy(tracker.lateness)
    certain = tracker.lateness.count >= CERTAIN and late_log_odds(tracker.lateness) >= tracker.log_odds
    if certain and left < PLAIN_LEFT[1] and not tracker.fixed:
        _hold_microphone(tracker, onset // 1 - tracker.lead)


@kernel
def _follow_estimate(tracker: Tracker, status: FilterStatus) -> int:
    """Place the first tap just before the onset that the cross-correlation has found, unless it is there already."""
    far, onset, free = tracker.far, tracker.estimator.onset, status.fit == NO_ECHO or tracker.state == AWAITING
    outside = not -tracker.slack <= onset - far.delay <= tracker.tail / 3
    late = _is_late(tracker, tracker.estimator)
    if late and tracker.kind == QUEUED:
        tracker.sweeps = max(tracker.sweeps, SWEEPS[1])
    elif late and (free or status.fit == ECHO_GONE) and tracker.log_odds < math.inf:
        _wait_for_far_end(tracker, onset)
    if late or (tracker.fixed and outside):
        return NOTHING
    misplaced = outside or onset - far.delay > (2 * tracker.lead if status.young else MISPLACED_S * tracker.rate)
    urgent = free or (misplaced and status.young) or (outside and status.fit == ECHO_GONE)
    good = status.cancelling and status.left <= GOOD_LEFT
    tracker.dissent = (tracker.dissent + tracker.playing) * (misplaced and not (good or tracker.fixed))
    moving = not tracker.fixed and (urgent or tracker.dissent >= INSISTING)
    if tracker.dissent and not moving:
        return NOTHING
    if free and tracker.estimator.age > NEW_ECHO_S[0] * tracker.rate:
        tracker.changed_at = tracker.mics.now - int(NEW_ECHO_S[1] * tracker.rate)
    if moving:
        far.delay, tracker.dissent = min(tracker.longest, max(0.0, onset // 1 - tracker.lead)), 0
    tracker.onset, tracker.found = onset - far.delay, True
    tracker.credit = min(CREDIT_S[1] * tracker.rate, max(0.0, tracker.credit) + CREDIT_S[0] * tracker.rate)
    return DELAY_CHANGED if moving else ECHO_SEEN


@kernel
def _estimate(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Run the cross-correlation, and try the known path on what it finds."""
    far, awaiting, known = tracker.far, tracker.state == AWAITING, path.version > 0
    waited = tracker.mics.now - tracker.entered - int(far.delay) * known  # before that, the last reply is heard
    if awaiting and waited <= tracker.block:
        start_over(tracker.estimator)
    if awaiting and known and (waited < HEAD_START_S * tracker.rate or tracker.confirmations):
        return NOTHING
    resting = status.fit == FITS and status.left < 1 and not (awaiting or tracker.dissent)
    if not take_samples(tracker.estimator, far.history, tracker.mics, resting):
        return NOTHING
    event = _follow_estimate(tracker, status)
    unplaced = event == DELAY_CHANGED or (event == ECHO_SEEN and status.fit == NO_ECHO)
    if known and unplaced and match_nearby(tracker, status, path):
        return _adopt_match(tracker, tracker.matcher.match.gain)
    if awaiting and event != NOTHING:
        _enter(tracker, SEARCHING, 0)
    return event


@kernel
def _change_state(tracker: Tracker, status: FilterStatus) -> None:
    """All that does not take a match."""
    state, now, history = tracker.state, tracker.mics.now, tracker.far.history
    confirmed = tracker.confirmations >= CONFIRMATIONS
    if confirmed and (state == AWAITING or (state == VERIFYING and now >= tracker.timeout)):
        _enter(tracker, TRACKING, 0)
        tracker.sweeps = 0
    elif state in (VERIFYING, AWAITING) and now >= tracker.timeout:
        _enter(tracker, LOST, tracker.reach)
    elif state in (SEARCHING, LOST) and status.fit == FITS and status.cancelling:
        _enter(tracker, TRACKING, 0)
    elif (state == TRACKING and status.fit != FITS) or (state == LOST and now >= tracker.timeout):
        _enter(tracker, SEARCHING, 0)
    elif state == CUT and now >= tracker.timeout:
        _enter(tracker, TRACKING, 0)
    # A paired filter that is poor misses its echo all the time.
    telling = status.fit != NO_ECHO if tracker.kind == QUEUED else status.left < FAIR_LEFT
    rested = tracker.state in (TRACKING, SEARCHING) or now > tracker.entered + VERIFYING_S * tracker.rate
    if status.echo_missing and tracker.state == CUT:  # the cut has reached the loudspeaker
        silence(history, now, int(tracker.far.delay) + 3 * tracker.block)
        rewind(tracker.far, now - tracker.block)
    elif status.echo_missing and telling and rested and tracker.state != AWAITING and not tracker.fixed:
        _enter(tracker, VERIFYING, VERIFYING_S * tracker.rate)
        tracker.sweeps = SWEEPS[0]
    unplayed = history.end > now + history.shift - tracker.far.delay
    if status.new_sound and tracker.kind == QUEUED and (unplayed or tracker.state != TRACKING):
        tracker.sweeps = max(tracker.sweeps, SWEEPS[1])


@kernel
def _look(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Make the matches and the wide estimate that are due."""
    state, now, known = tracker.state, tracker.mics.now, path.version > 0
    if tracker.sound_at < now or state == CUT:
        return NOTHING
    seeking = state in (VERIFYING, AWAITING) or tracker.sweeps > 0
    quick = seeking and known and not tracker.fixed and (tracker.confirmations < CONFIRMATIONS or status.echo_missing)
    if quick and now - tracker.quick_at >= int(QUICK_WINDOW_S * tracker.rate) and match_quickly(tracker, path):
        return _adopt_match(tracker, 1.0)
    holds = status.fit > ECHO_GONE and (status.cancelling or path.proven)
    if state == TRACKING or (state == AWAITING and holds):
        return NOTHING
    tracker.slow_due -= tracker.block
    if tracker.slow_due > 0:
        return NOTHING
    tracker.slow_due = tracker.slow_every
    tracker.slow_every = min(SLOW_EVERY_S[1] * tracker.rate, SLOWING * tracker.slow_every)
    away = not tracker.fixed and (status.fit <= ECHO_GONE or (tracker.kind == QUEUED and not status.cancelling))
    if known and (match_nearby(tracker, status, path) or (away and match_widely(tracker, path))):
        return _adopt_match(tracker, tracker.matcher.match.gain)
    return _estimate_widely(tracker) if away and tracker.kind == QUEUED and not holds else NOTHING


@kernel
def _follow_activity(tracker: Tracker, status: FilterStatus, microphone: int) -> None:
    now, pace = tracker.mics.now, tracker.block / tracker.rate / ACTIVITY_S
    tracker.far_power = follow_peak(tracker.far_peak, total_power(tracker.far.history, now, tracker.block))
    tracker.playing = tracker.far_power > ACTIVE_SHARE * tracker.far_peak.power
    if variance(span(tracker.mics, microphone, now, tracker.block)) > SOUND * status.noise_floor:
        tracker.sound_at = now
    note_activity(tracker.lateness, now - tracker.sound_at <= tracker.early, pace * tracker.playing)


@kernel
def track(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Call once the newest block is in both histories, and before the filters see it. Returns an event."""
    history = tracker.far.history
    _follow_activity(tracker, status, path.microphone)
    if history.revised:
        rewind(tracker.far, history.now - tracker.block)
        forget_frames(tracker.estimator)
    _change_state(tracker, status)
    event = _look(tracker, status, path) or _estimate(tracker, status, path)
    unproven = status.fit != NO_ECHO and status.left == 1
    tracker.credit -= tracker.block * (unproven and tracker.playing)
    return FALSE_ALARM if event == NOTHING and unproven and tracker.credit < 0 else event


@kernel
def follow_drift(tracker: Tracker) -> None:
    """Call last in each block."""
    far = tracker.far
    if len(tracker.drift):
        loop = tracker.drift[0]
        wanted = far.delay + timing_step(loop, far.history.now) + loop.drift * tracker.block
        far.delay = min(tracker.longest, max(0.0, wanted))
        if far.delay != wanted:
            disengage(loop)
        far.drift = loop.drift
