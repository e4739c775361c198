"""The delay tracker: at what signed delay is the far end in the microphone?

Two estimators report: the cross-correlation (estimator.py), and a match of the known echo path (path_match.py). Only
this state machine moves the delay, a queued far end's read position, and the microphone's own delay.

state      quick matches  slow matches       ends with                        in
SEARCHING  -              yes                filters that fit and cancel      TRACKING
TRACKING   -              -                  filters that do not fit          SEARCHING
VERIFYING  yes            yes                3 matches that fit; its timeout  TRACKING; LOST
AWAITING   yes            if no path holds   3 matches that fit; its timeout  TRACKING; LOST
LOST       -              yes                as SEARCHING; its timeout        TRACKING; SEARCHING
CUT        -              -                  its timeout                      TRACKING

A block that lacks its estimated echo leads to VERIFYING, and so does a move to a match. The hints `expect_reply`,
`expect_slip` and `expect_jump` lead to AWAITING, and `expect_cut` to CUT. Times without a unit are in samples.
"""

import math
from typing import NamedTuple

from rtaec.dsp.delay.causality import SURE, echo_log_odds
from rtaec.dsp.delay.drift import DriftLoop, disengage, timing_step
from rtaec.dsp.delay.estimator import DelayEstimator, estimate_again, forget_frames, start_over, take_samples
from rtaec.dsp.delay.line import DelayLine, rewind
from rtaec.dsp.delay.path_match import LONG_WINDOW_S, KnownPath, PathMatcher, is_copy, match_path, plain_left, widen
from rtaec.dsp.delay.read_position import REACH_S, kept, make_room, move, step_towards
from rtaec.dsp.maths.history import History, silence, span, total_power
from rtaec.dsp.maths.peak import Peak, follow_peak
from rtaec.dsp.maths.vectors import variance
from rtaec.dsp.mic_delay import MOST_ADDED_S, MicDelay, lengthen
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import State

SEARCHING, TRACKING, VERIFYING, AWAITING, LOST, CUT = range(6)
# The event that goes out for each block: none, the cross-correlation has seen an echo within the filter, or at a new
# delay, the known path has matched at `match.gain`, or the echo that the filters are learning was a chance peak.
NOTHING, ECHO_SEEN, DELAY_CHANGED, PATH_MATCHED, FALSE_ALARM = range(5)
# How the filters fit, worst first: none holds an echo, it has left them, its gain is off, all is well.
NO_ECHO, ECHO_GONE, GAIN_OFF, FITS = range(4)


class FarEnd(NamedTuple):
    """A kind of far end: where its echo may lie, and what is done if that comes first."""

    early_s: float  # by which the echo may come before its far end
    reach_s: float  # to either side of a read position, which then takes up each change of the delay; 0 without one
    held_s: float  # for which the microphone may be held back in all
    spare_s: float  # the delay that an echo is given which came first
    log_odds: float  # for an echo, that it takes to follow an unknown sound which the microphone has first


PAIRED = FarEnd(0.25, 0.0, 0.3, 0.01, math.inf)  # laid by the frame count, so it is seldom late from the start
QUEUED = FarEnd(0.25, REACH_S, 0.0, 0.1, 1.5 * SURE)  # laid reply after reply; a returned voice lies within its reach
CAPTURED = FarEnd(0.5, 0.0, MOST_ADDED_S, 0.025, SURE / 2)  # laid by its arrival, which is often late

LEAD_S, LEAD_SHARE = 0.004, 1 / 32  # of the tail at most: taps before the echo's onset, for a converter's ringing
MISPLACED_S = 0.03  # a filter that is not good yet moves to an onset this far behind its first tap
GOOD_LEFT = 0.05  # a filter that leaves less than this share of the microphone's power is good
INSISTING = 8  # estimates in a row, about a second's, that move a filter which fits, or show that the far end is late
CREDIT_S = (0.4, 8.0)  # of far end for which each estimate, and all together, keep an echo that is not cancelled
NEW_ECHO_S = (3.0, 0.25)  # an echo found after so long a search is new, and began about this long ago
QUICK_WINDOW_S = 0.032  # enough to tell a room's response from its neighbours a pitch period away
VERIFYING_S = 0.26  # long enough to outlast a pause between words
AWAITING_S = 0.6  # beyond the longest delay, since a reply may begin with silence
HEAD_START_S = 0.15  # that quick matches get on a reply, before the cross-correlation may restart the filters on it
CONFIRMATIONS = 3  # quick matches that must fit; the later ones refine the first
SWEEPS = (8, 2)  # quick matches that cover all delays after a hint or a missing echo, and after a new sound
SLOW_EVERY_S = (0.09, 3.0)  # of sound between slow matches at first, and at last: on headphones no echo ever comes
SLOWING = 1.25  # factor on that time after each
GAIN_RANGES = (1.4, 100.0)  # of a quick match, which would fit anything at a free gain, and of any volume control
SURE_LEFT = (0.06, 0.25)  # limits of the share of the microphone that one match may leave and be believed;
SURE_MARGIN = 3.0  # between them it is this many times what the path usually leaves
SWEPT_LEFT = 0.12  # the limit outside the usual delays, where there are so many that chance explains more,
SLIPPED_LEFT = 0.4  # and after a queued far end's slip, when the present delay is worse than none
PLAIN_LEFT = (0.12, 0.96)  # the far end as it is leaves less of its own copy, and more where the microphone lacks it
AGREED_LEFT, AGREED_S = 0.85, 1e-4  # two matches in a row may leave this much, if their delays are this close
BETTER = 0.6  # a sure match must leave less than this share of what the present delay does
RECALL_LEFT = 0.3  # a slow match nearby must leave less than this share of the microphone, and of the filter's error
SOUND = 2.0  # a block under this many times the noise floor is not worth a match
WIDE_PAST_S, WIDE_STRENGTH = 0.5, 10.0  # of microphone for an estimate over a queue, and the deviations that it needs
ACTIVE_SHARE, ACTIVITY_S = 0.01, 8.0  # the far end plays while it is within 20 dB of its peak in about this time


class FilterStatus(State):
    """What the filters report after each block."""

    fit: int  # the best microphone's
    cancelling: bool
    young: bool  # they have only just found an echo, so a move costs little
    echo_missing: bool  # the estimated echo was not in the last block
    new_sound: bool  # that block had a sound that the estimate lacked
    left: float  # the share of the microphone's power that a proven filter leaves; else 1
    error_power: float  # over a slow match's window
    noise_floor: float


class Tracker(State):
    far: DelayLine
    mics: History
    mic_delay: MicDelay
    drift: list[DriftLoop]  # none if drift is not to be corrected
    estimator: DelayEstimator
    wide_estimator: list[DelayEstimator]  # over a queued far end's whole range; none until one is queued
    matcher: PathMatcher
    state: int
    entered: int  # when it began
    timeout: int
    confirmations: int
    sweeps: int
    quick_at: int  # the last quick match
    slow_due: float  # sound until the next slow one
    slow_every: float
    quick_delay: float  # what the last of each found
    slow_delay: float
    dissent: int  # estimates in a row that want another delay
    credit: float
    late: float  # by which the far end was last seen after its echo
    late_count: int  # such estimates, less the others since
    late_ringing_db: float  # their mean
    unheard: float  # recent share of the far end's activity around which the microphone was silent
    sound_at: int  # the last block in which it was not
    onset: float  # of the echo, after the first tap
    found: bool  # one has been, at some time
    changed_at: int  # the past before this had another delay
    far_peak: Peak
    far_power: float  # in this block, without clicks
    playing: bool
    fixed: bool  # the user has set the delay
    early: int  # the row of FarEnd that applies
    reach: int
    spare: int
    log_odds: float
    longest: int
    lead: int
    tail: int
    block: int
    rate: int

    def __init__(
        self, far: DelayLine, mics: History, mic_delay: MicDelay, rate: int, longest: int,
        fixed_delay: int | None, correct_drift: bool,
    ) -> None:  # fmt: skip
        (partitions, _, _, bins), self.fixed = far.spectra.shape, fixed_delay is not None
        self.far, self.mics, self.mic_delay, self.rate, self.longest = far, mics, mic_delay, rate, longest
        self.block, self.tail = bins - 1, partitions * (bins - 1)
        self.lead = round(min(LEAD_S * rate, LEAD_SHARE * self.tail))
        far.delay = max(0, (fixed_delay or 0) - self.lead)
        self.drift = [DriftLoop(rate, self.block, self.tail)] if correct_drift else []
        self.wide_estimator = []
        self.matcher = PathMatcher(far.spectra.shape, rate, max(longest, round(PAIRED.early_s * rate)) + 1)
        self.far_peak = Peak(self.block / rate, ACTIVITY_S)
        self.slow_every = SLOW_EVERY_S[0] * rate
        self.expect(PAIRED)

    def expect(self, kind: FarEnd) -> None:
        """From now on the far end is of this kind."""
        rate, loudspeakers = self.rate, len(self.far.window)
        early, self.reach, held, self.spare = (round(seconds * rate) for seconds in kind[:4])
        self.mic_delay.allow(held)
        if early != self.early:
            self.estimator = DelayEstimator(loudspeakers, rate, early, 0, self.longest, self.tail)
        self.early, self.log_odds = early, kind.log_odds
        if self.reach and not self.wide_estimator:
            make_room(self.far.history, rate)
            last = max(self.longest, self.reach)
            self.wide_estimator = [DelayEstimator(loudspeakers, rate, 0, -self.reach, last, self.tail)]

    @property
    def echo_delay(self) -> float | None:
        return self.far.delay + self.onset if self.found else self.far.delay + self.lead if self.fixed else None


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
        tracker.entered, tracker.changed_at, tracker.sweeps = at, at, SWEEPS[0]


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
    tracker.entered -= tracker.longest


@entry
def expect_jump(tracker: Tracker) -> None:
    """A hint that a captured far end has been laid anew. Its echo may now come a little earlier, so it needs room."""
    if tracker.found and tracker.far.delay < tracker.spare / 2 and not tracker.fixed:
        _hold_microphone(tracker, tracker.far.delay)
    expect_slip(tracker, 0)


@kernel
def is_in_doubt(tracker: Tracker) -> bool:
    """Whether the echo of a queued far end may be of any audio around the read position."""
    return tracker.reach > 0 and tracker.state in (VERIFYING, AWAITING, LOST)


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
    tracker.far.delay, tracker.changed_at, tracker.late_count = delay + added, mics.now, 0
    rewind(tracker.far, mics.now - tracker.block)
    return True


@kernel
def _move(tracker: Tracker, delay: float, wanted: float) -> bool:
    """Follow an echo to `delay`. A read position moves so that this becomes `wanted`. False if it cannot be reached."""
    far = tracker.far
    if abs(delay - far.delay) > 0.5:
        start_over(tracker.estimator)
    if tracker.reach > 0:
        step = step_towards(far.history, delay, wanted, tracker.longest)
        if step:
            move(far.history, step)
            forget_frames(tracker.estimator)
        delay += step
    elif delay < -tracker.lead / 4:
        return _hold_microphone(tracker, delay)
    far.delay, tracker.late_count = min(tracker.longest, max(0.0, delay)), 0
    rewind(far, tracker.mics.now - tracker.block)
    return True


@kernel
def _adopt_match(tracker: Tracker) -> int:
    delay = tracker.matcher.match.delay
    refining = tracker.state == VERIFYING and _is_at_present(tracker)
    own_delay = tracker.state == AWAITING and 0 <= delay <= tracker.longest  # each reply has one
    if not _move(tracker, delay, delay if own_delay else tracker.far.delay):
        return NOTHING
    if not refining and tracker.state != AWAITING:
        _enter(tracker, VERIFYING, VERIFYING_S * tracker.rate)
        tracker.confirmations = 1
    return PATH_MATCHED


@kernel
def _sweep(tracker: Tracker, path: KnownPath, early: int) -> bool:
    """Widen the last match to all delays. An echo that is in its place does not also come from further back."""
    history, last = tracker.far.history, tracker.longest
    if tracker.reach > 0:
        early = min(tracker.reach, history.end - history.now - history.shift)
        oldest = kept(history) - tracker.tail - 2 * int(LONG_WINDOW_S * tracker.rate)
        last = 0 if tracker.state == TRACKING else min(int(tracker.far.delay) + tracker.reach, oldest)
    return widen(tracker.matcher, path, tracker.far, tracker.mics, -early, last, SURE_LEFT[0])


@kernel
def _agrees(tracker: Tracker, earlier_delay: float) -> bool:
    match = tracker.matcher.match
    return match.left < AGREED_LEFT and abs(match.delay - earlier_delay) < AGREED_S * tracker.rate


@kernel
def _is_at_present(tracker: Tracker) -> bool:
    return abs(tracker.matcher.match.delay - tracker.far.delay) < tracker.lead / 4


@kernel
def _match_quickly(tracker: Tracker, path: KnownPath) -> int:
    """On the newest samples, before the filters see them."""
    far, matcher, match, now = tracker.far, tracker.matcher, tracker.matcher.match, tracker.mics.now
    first, last = max(0, int(far.delay) - matcher.near), min(tracker.longest, int(far.delay) + matcher.near)
    if tracker.state == AWAITING and tracker.confirmations == 0:
        first, last = 0, min(tracker.longest, max(now - tracker.entered, int(far.delay) + 1))
    match_path(matcher, path, far, tracker.mics, QUICK_WINDOW_S, first, last, GAIN_RANGES[0])
    sure = min(SURE_LEFT[1], max(SURE_LEFT[0], SURE_MARGIN * path.left))
    sweeping = tracker.sweeps > 0 and match.left >= sure and match.present_left > BETTER
    tracker.quick_at, tracker.sweeps = now, max(0, tracker.sweeps - 1)
    if sweeping and _sweep(tracker, path, 0):
        tracker.sweeps += match.left < BETTER  # worth a second look
    if not 0 <= match.delay <= tracker.longest:
        sure = min(sure, SWEPT_LEFT)
    elif tracker.state == VERIFYING and tracker.reach > 0 and match.present_left > 1:
        sure = SLIPPED_LEFT
    believed = (match.left < sure or _agrees(tracker, tracker.quick_delay)) and not is_copy(matcher, far, tracker.mics)
    tracker.quick_delay, match.gain = match.delay, 1.0
    better = believed and match.left < match.present_left * (BETTER if match.left < sure else AGREED_LEFT)
    better &= match.left < sure or not _is_at_present(tracker)
    last_reply = tracker.state == AWAITING and match.delay >= now - tracker.entered
    if (better or (believed and _is_at_present(tracker))) and not last_reply:
        tracker.confirmations += 1
    elif match.present_left > 1:
        tracker.confirmations = 0
    return _adopt_match(tracker) if better else NOTHING


@kernel
def _match_nearby(tracker: Tracker, status: FilterStatus, path: KnownPath) -> bool:
    """Over a syllable and at any gain. True if the known path does far better there than the filters."""
    far, mics, match = tracker.far, tracker.mics, tracker.matcher.match
    near = 0 if tracker.fixed else tracker.matcher.near
    first, last = max(0, int(far.delay) - near), min(tracker.longest, int(far.delay) + near)
    match_path(tracker.matcher, path, far, mics, LONG_WINDOW_S, first, last, GAIN_RANGES[1])
    heard = variance(span(mics, path.microphone, mics.now, int(LONG_WINDOW_S * tracker.rate)))
    # A held vowel matches itself a pitch period later, so a larger shift needs the echo to seem gone.
    plausible = _is_at_present(tracker) or status.fit <= ECHO_GONE
    return plausible and match.plain_left * heard < RECALL_LEFT * min(heard, status.error_power)


@kernel
def _match_slowly(tracker: Tracker, status: FilterStatus, path: KnownPath, widely: bool) -> int:
    match = tracker.matcher.match
    if _match_nearby(tracker, status, path):
        return _adopt_match(tracker)
    if not widely:
        return NOTHING
    _sweep(tracker, path, tracker.early)
    believed = _agrees(tracker, tracker.slow_delay) or match.left < SURE_LEFT[0]
    if match.delay < 0 and tracker.reach == 0:  # latency that has been added stays
        believed = _agrees(tracker, tracker.slow_delay) and match.left < BETTER
    tracker.slow_delay = match.delay
    if match.left < BETTER:  # worth a second look
        tracker.slow_due = LONG_WINDOW_S * tracker.rate
    moved = believed and not _is_at_present(tracker)
    return _adopt_match(tracker) if moved and not is_copy(tracker.matcher, tracker.far, tracker.mics) else NOTHING


@kernel
def _is_late(tracker: Tracker, estimator: DelayEstimator) -> bool:
    """Whether this estimate has the far end after its echo. Those are counted, and their ringing averaged."""
    late = estimator.onset < -tracker.lead / 4
    tracker.late_count = min(2 * INSISTING, max(0, tracker.late_count + (1 if late else -1)))
    if late:
        tracker.late = -estimator.onset
        tracker.late_ringing_db += (estimator.ringing_db - tracker.late_ringing_db) / tracker.late_count
    return late


@kernel
def _is_cause(tracker: Tracker) -> bool:
    """Whether the far end that comes late is the source of what the microphone has first. Few estimates count less."""
    ringing_db = tracker.late_ringing_db * tracker.late_count / (tracker.late_count + 1)
    return echo_log_odds(ringing_db, tracker.unheard, 0.0) >= tracker.log_odds


@kernel
def _estimate_widely(tracker: Tracker) -> int:
    """Seek an unknown echo path outside the usual delays, in a queued far end."""
    wide, past = tracker.wide_estimator[0], int(WIDE_PAST_S * tracker.rate)
    if not estimate_again(wide, tracker.far.history, tracker.mics, past) or wide.strength < WIDE_STRENGTH:
        return NOTHING
    if not (_is_cause(tracker) if _is_late(tracker, wide) else wide.onset > tracker.longest):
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
        tracker.late_ringing_db = -float(INSISTING)  # an exact copy, which no loudspeaker gives
    elif left < PLAIN_LEFT[1] and tracker.late_count >= INSISTING and _is_cause(tracker) and not tracker.fixed:
        _hold_microphone(tracker, onset // 1 - tracker.lead)


@kernel
def _follow_estimate(tracker: Tracker, status: FilterStatus) -> int:
    """Place the first tap just before the onset that the cross-correlation has found, unless it is there already."""
    far, onset, free = tracker.far, tracker.estimator.onset, status.fit == NO_ECHO or tracker.state == AWAITING
    outside = not -tracker.lead / 4 <= onset - far.delay <= tracker.tail / 3
    late = _is_late(tracker, tracker.estimator)
    if late and (free or status.fit == ECHO_GONE) and tracker.reach == 0 and tracker.log_odds < math.inf:
        _wait_for_far_end(tracker, onset)
    if late or (tracker.fixed and outside):
        return NOTHING
    misplaced = outside or onset - far.delay > (2 * tracker.lead if status.young else MISPLACED_S * tracker.rate)
    urgent = free or (misplaced and status.young) or (outside and status.fit == ECHO_GONE)
    tracker.dissent = (tracker.dissent + 1) * (misplaced and status.left > GOOD_LEFT and not tracker.fixed)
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
    resting = status.fit == FITS and status.left < 1 and not awaiting
    if not take_samples(tracker.estimator, far.history, tracker.mics, resting):
        return NOTHING
    event = _follow_estimate(tracker, status)
    if known and (event == DELAY_CHANGED or (event == ECHO_SEEN and status.fit == NO_ECHO)):
        if _match_nearby(tracker, status, path):
            return _adopt_match(tracker)
        if awaiting and _is_at_present(tracker):
            tracker.matcher.match.gain, tracker.confirmations = 1.0, 1  # both agree, though the reply is still faint
            return _adopt_match(tracker)
    if awaiting and event != NOTHING:
        _enter(tracker, SEARCHING, 0)
    return event


@kernel
def _change_state(tracker: Tracker, status: FilterStatus) -> None:
    """All that does not take a match."""
    state, now, history = tracker.state, tracker.mics.now, tracker.far.history
    if (
        state in (VERIFYING, AWAITING)
        and tracker.confirmations >= CONFIRMATIONS
        and (state == AWAITING or now >= tracker.timeout)
    ):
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
    telling = status.fit != NO_ECHO if tracker.reach > 0 else status.left < SURE_MARGIN * GOOD_LEFT
    rested = tracker.state in (TRACKING, SEARCHING) or now > tracker.entered + VERIFYING_S * tracker.rate
    if status.echo_missing and tracker.state == CUT:  # the cut has reached the loudspeaker
        silence(history, now, int(tracker.far.delay) + 3 * tracker.block)
        rewind(tracker.far, now - tracker.block)
    elif status.echo_missing and telling and rested and tracker.state != AWAITING and not tracker.fixed:
        _enter(tracker, VERIFYING, VERIFYING_S * tracker.rate)
        tracker.sweeps = SWEEPS[0]
    unplayed = history.end > now + history.shift - tracker.far.delay
    if status.new_sound and tracker.reach > 0 and (unplayed or tracker.state != TRACKING):
        tracker.sweeps = max(tracker.sweeps, SWEEPS[1])


@kernel
def _look(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Make the matches and the wide estimate that are due."""
    state, now, known = tracker.state, tracker.mics.now, path.version > 0
    if tracker.sound_at < now:
        return NOTHING
    quick = (state in (VERIFYING, AWAITING) or tracker.sweeps > 0) and known and not tracker.fixed
    if quick and now - tracker.quick_at >= int(QUICK_WINDOW_S * tracker.rate) and _match_quickly(tracker, path):
        return PATH_MATCHED
    holds = status.fit > ECHO_GONE and (status.cancelling or path.proven)
    if state in (TRACKING, CUT) or (state == AWAITING and holds):
        return NOTHING
    tracker.slow_due -= tracker.block
    if tracker.slow_due > 0:
        return NOTHING
    tracker.slow_due = tracker.slow_every
    tracker.slow_every = min(SLOW_EVERY_S[1] * tracker.rate, SLOWING * tracker.slow_every)
    away = not tracker.fixed and (status.fit <= ECHO_GONE or (tracker.reach > 0 and not status.cancelling))
    event = _match_slowly(tracker, status, path, away) if known else NOTHING
    return _estimate_widely(tracker) if event == NOTHING and away and tracker.reach > 0 and not holds else event


@kernel
def _follow_activity(tracker: Tracker, status: FilterStatus, microphone: int) -> None:
    now, pace = tracker.mics.now, tracker.block / tracker.rate / ACTIVITY_S
    tracker.far_power = follow_peak(tracker.far_peak, total_power(tracker.far.history, now, tracker.block))
    tracker.playing = tracker.far_power > ACTIVE_SHARE * tracker.far_peak.power
    if variance(span(tracker.mics, microphone, now, tracker.block)) > SOUND * status.noise_floor:
        tracker.sound_at = now
    tracker.unheard += pace * tracker.playing * ((now - tracker.sound_at > tracker.early) - tracker.unheard)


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
