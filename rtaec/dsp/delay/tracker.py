"""The delay tracker: at what signed delay is the far end in the microphone?

Only this state machine moves the delay, a queued far end's read position, and the hold of the microphone. It asks:

placement.py     whether an estimate of the cross-correlation should move the filter
matching.py      whether the known echo path fits at another delay or gain
splice.py        whether a queued reply's player has put silence in, or left audio out
late_far_end.py  whether a sound that the microphone has first is an echo, and still is

state      quick matches  slow matches      ends with                                    in
SEARCHING  -              yes               filters that fit and cancel                  TRACKING
TRACKING   -              -                 filters that do not fit                      SEARCHING
VERIFYING  yes            yes               its timeout, if three matches have fit       TRACKING
                                            its timeout otherwise                        SEARCHING
AWAITING   yes            if no path holds  three matches that fit                       TRACKING
                                            an estimate, or its timeout                  SEARCHING
CUT        -              -                 its timeout                                  TRACKING

These lead out of any state:

a block that lacks its estimated echo, a match or a splice    VERIFYING, unless it is AWAITING or CUT
a hint of a reply or a slip, or a hold of the microphone       AWAITING
a hint of a cut                                                CUT, unless it is AWAITING
a hold that is undone, or an estimate over a queue's reach     SEARCHING

A new sound beside a queued far end also gets two quick matches in SEARCHING and TRACKING. The cross-correlation runs in
every state, and rests most of the time while the filters are good. Times without a unit are in samples.
"""

from rtaec.dsp.delay.drift import disengage, engage, timing_step
from rtaec.dsp.delay.estimator import estimate_again, forget_frames, start_over, take_samples
from rtaec.dsp.delay.hold import earliest_safe_delay, held_samples, hold_back, release
from rtaec.dsp.delay.late_far_end import (
    KNOWN_ECHO,
    LIKELY_ECHO,
    UNPROVEN,
    compare_late_sound,
    is_hold_refuted,
    judge_late_sound,
)
from rtaec.dsp.delay.lateness import (
    SAME_S,
    forget_lateness,
    has_return_ended,
    note_in_time,
    note_late,
    rings_in_few_estimates,
)
from rtaec.dsp.delay.line import rewind
from rtaec.dsp.delay.matching import (
    is_at_present,
    is_confirmed,
    is_quick_match_due,
    is_slow_match_due,
    match_nearby,
    match_quickly,
    match_widely,
    put_off_slow_match,
    restart_matches,
    stop_wide_matches,
    sweep_on,
    widen_matches,
)
from rtaec.dsp.delay.path_match import KnownPath
from rtaec.dsp.delay.placement import (
    MOST_PATIENCE_S,
    PATIENCE_S,
    add_patience,
    count_block,
    is_false_alarm,
    is_free,
    is_good,
    judge_onset,
)
from rtaec.dsp.delay.read_position import move, splice, step_towards
from rtaec.dsp.delay.splice import find_splice
from rtaec.dsp.delay.states import (
    ACTIVE_SHARE,
    AWAITING,
    CUT,
    DELAY_CHANGED,
    ECHO_GONE,
    FALSE_ALARM,
    FAR_ENDS,
    FITS,
    HOLD_UNDONE,
    NO_ECHO,
    NO_MATCH,
    NOTHING,
    PATH_MATCHED,
    SEARCHING,
    TRACKING,
    VERIFYING,
    FilterStatus,
    Tracker,
)
from rtaec.dsp.delay.unheard import note_levels
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.maths.history import silence, span, total_power
from rtaec.dsp.maths.peak import follow_peak
from rtaec.dsp.maths.vectors import variance
from rtaec.jit.kernels import entry, kernel

VERIFYING_S = 0.26  # long enough to outlast a pause between words
AWAITING_S = 0.6  # beyond the longest delay, since a reply may begin with silence
HEAD_START_S = 0.15  # that quick matches get on a reply, before the cross-correlation may restart the filters on it
WIDE_AFTER_SLIP = 8  # quick matches that cover all delays after a slip or a missing echo,
WIDE_AFTER_SOUND = 2  # and after a new sound, which is more often a talker
FAIR_RESIDUAL = 0.15  # of the microphone's power: a paired filter that leaves more misses its echo all the time
SOUND = 2.0  # a block under this many times the noise floor is not worth a match
LONG_SEARCH_S = 3.0  # an echo that is found after so long a search is new,
NEW_ECHO_S = 0.25  # and began about this long ago
WIDE_PAST_S, WIDE_STRENGTH = 0.5, 10.0  # of microphone for an estimate over a queue, and the deviations that it needs
EXCESS_HOLD_S = 0.05  # beyond the margin, which is released; a capture's delay wanders by less
WARY_S = 20.0  # after a slip, in which every block is searched for a splice: a few replies
CUT_BLOCKS = 3  # beyond the delay, of which the last sound may be in a block that lacks its echo


@kernel
def _enter(tracker: Tracker, state: int, lasting: float) -> None:
    tracker.state = state
    tracker.entered = tracker.mics.now
    tracker.timeout = tracker.entered + int(lasting)
    restart_matches(tracker.matches, 0)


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
    tracker.entered -= tracker.longest  # its sound is under way already, so it may have any delay
    widen_matches(tracker.matches, WIDE_AFTER_SLIP)


@entry
def expect_jump(tracker: Tracker) -> None:
    """A hint that a captured far end has been placed anew."""
    expect_slip(tracker, 0)


@kernel
def start_at(tracker: Tracker, delay: float, onset: float, drift: float) -> None:
    """Before the first block, for an echo that is known already."""
    tracker.far.delay = _within_range(tracker, delay)
    tracker.onset, tracker.found = onset, True
    add_patience(tracker.estimates, MOST_PATIENCE_S, tracker.rate)
    if drift != 0:
        engage(tracker.drift[0], drift)


@kernel
def note_echo_lost(tracker: Tracker) -> None:
    """The filters have given their echo up, so the correlation so far is of another."""
    start_over(tracker.estimator)


@kernel
def is_in_doubt(tracker: Tracker) -> bool:
    """Whether the echo of a queued far end may be of any audio around the read position."""
    return tracker.kind == QUEUED and tracker.state in (VERIFYING, AWAITING)


@kernel
def is_aligned(tracker: Tracker, path: KnownPath) -> bool:
    """Whether the filters may learn from this block, and be judged by it. Without a path they have nothing to lose."""
    return tracker.state != CUT and not (tracker.state == AWAITING and path.version > 0)


@kernel
def _within_range(tracker: Tracker, delay: float) -> float:
    return min(tracker.longest, max(0.0, delay))


@kernel
def _set_delay(tracker: Tracker, delay: float) -> None:
    forget_lateness(tracker.lateness)
    tracker.far.delay = _within_range(tracker, delay)
    rewind(tracker.far, tracker.mics.now - tracker.block)


@kernel
def _move(tracker: Tracker, delay: float, wanted: float) -> None:
    """Follow an echo to `delay`. A queued far end's read position moves so that this becomes `wanted`."""
    history = tracker.far.history
    if abs(delay - tracker.far.delay) > 0.5:
        start_over(tracker.estimator)
    if tracker.kind == QUEUED:
        step = step_towards(history, delay, wanted, tracker.longest)
        if step:
            move(history, step)
            forget_frames(tracker.estimator)
        delay += step
    _set_delay(tracker, delay)


@kernel
def _verify_move(tracker: Tracker) -> None:
    _enter(tracker, VERIFYING, VERIFYING_S * tracker.rate)
    restart_matches(tracker.matches, 1)


@kernel
def _adopt_match(tracker: Tracker) -> int:
    delay = tracker.matches.matcher.match.delay
    tracker.gain, tracker.sure = tracker.matches.gain, tracker.matches.sure
    if tracker.state == AWAITING:
        is_own = 0 <= delay <= tracker.longest  # each reply has a delay of its own
        _move(tracker, delay, delay if is_own else tracker.far.delay)
        return PATH_MATCHED
    if tracker.kind == QUEUED and not is_at_present(tracker):
        tracker.wary_until = tracker.mics.now + int(WARY_S * tracker.rate)
    is_refinement = tracker.state == VERIFYING and is_at_present(tracker)
    _move(tracker, delay, tracker.far.delay)
    if not is_refinement:
        _verify_move(tracker)
    return PATH_MATCHED


@kernel
def _adopt_splice(tracker: Tracker) -> int:
    found, far = tracker.splices, tracker.far
    splice(far.history, tracker.mics.now - found.age - int(far.delay), found.shift, found.played)
    forget_frames(tracker.estimator)
    _set_delay(tracker, far.delay)
    _verify_move(tracker)
    tracker.gain, tracker.sure = 1.0, True
    tracker.wary_until = tracker.mics.now + int(WARY_S * tracker.rate)
    return PATH_MATCHED


@kernel
def _hold_microphone(tracker: Tracker, delay: float) -> bool:
    """So that a first tap at a negative delay gets the margin. False if the microphone may not be held so long."""
    mics, added = tracker.mics, int(tracker.margin - delay) if delay < 0 else 0
    if not hold_back(tracker.hold, added):
        return False
    silence(mics, mics.now, tracker.early + tracker.tail)  # that past is out of step with what follows
    tracker.changed_at = tracker.levels.since = mics.now
    start_over(tracker.estimator)
    forget_frames(tracker.estimator)
    _enter(tracker, AWAITING, AWAITING_S * tracker.rate)
    _set_delay(tracker, delay + added)
    return True


@kernel
def _wait_for_far_end(tracker: Tracker, path: KnownPath) -> int:
    """Hold the microphone back for a sound that it has first, if that is proven to be an echo."""
    hold, verdict = tracker.hold, judge_late_sound(tracker, path)
    if verdict == UNPROVEN:
        return NOTHING
    match = tracker.matches.matcher.match
    delay = match.delay if verdict == KNOWN_ECHO else tracker.estimator.onset // 1 - tracker.lead
    if not _hold_microphone(tracker, delay):
        return NOTHING
    hold.gain = 10 ** (tracker.lateness.gain_db / 10)
    hold.certain = verdict != LIKELY_ECHO
    if verdict != KNOWN_ECHO:
        return NOTHING
    hold.undone = False
    tracker.gain, tracker.sure = match.gain, True
    return PATH_MATCHED


@kernel
def _release_microphone(tracker: Tracker, samples: int) -> None:
    released = release(tracker.hold, samples)
    start_over(tracker.estimator)
    forget_frames(tracker.estimator)
    _set_delay(tracker, tracker.far.delay - released)


@kernel
def _review_hold(tracker: Tracker, status: FilterStatus) -> int:
    """Undo a hold whose echo has gone, and release as much of it as the echo no longer needs."""
    hold = tracker.hold
    if is_hold_refuted(tracker, status):
        _release_microphone(tracker, held_samples(hold))
        _enter(tracker, SEARCHING, 0)
        hold.undone = True
        return HOLD_UNDONE
    excess = int(tracker.far.delay) - tracker.margin
    if tracker.state == TRACKING and excess > EXCESS_HOLD_S * tracker.rate:
        _release_microphone(tracker, excess)
        hold.undone |= not hold.certain
    return NOTHING


@kernel
def _estimate_widely(tracker: Tracker) -> int:
    """Seek an unknown echo path outside the usual delays, in a queued far end."""
    wide, past = tracker.wide_estimator, int(WIDE_PAST_S * tracker.rate)
    put_off_slow_match(tracker.matches, past / 2)  # any sooner, it would see much the same
    if not estimate_again(wide, tracker.far.history, tracker.mics, past) or wide.strength < WIDE_STRENGTH:
        return NOTHING
    if wide.onset < -tracker.tolerance:
        note_late(tracker.lateness, -wide.onset, wide.ringing_db, tracker.reach)
        if not rings_in_few_estimates(tracker.lateness, FAR_ENDS[QUEUED].ringing_db):
            return NOTHING
    elif wide.onset <= tracker.longest:
        note_in_time(tracker.lateness)
        return NOTHING
    _move(tracker, wide.onset // 1 - tracker.lead, tracker.margin)
    _enter(tracker, SEARCHING, 0)
    tracker.onset, tracker.found = tracker.lead, True
    tracker.changed_at = tracker.mics.now - past
    add_patience(tracker.estimates, WIDE_PAST_S, tracker.rate)
    return DELAY_CHANGED


@kernel
def _follow_onset(tracker: Tracker, status: FilterStatus) -> int:
    """Place the first tap just before the onset that the cross-correlation has found, unless it is there already."""
    onset, event = tracker.estimator.onset, judge_onset(tracker, status)
    if event == NOTHING:
        return NOTHING
    if is_free(tracker, status) and tracker.estimator.age > LONG_SEARCH_S * tracker.rate:
        tracker.changed_at = tracker.mics.now - int(NEW_ECHO_S * tracker.rate)
    if event == DELAY_CHANGED:
        restart_matches(tracker.matches, 0)
        tracker.far.delay = _within_range(tracker, onset // 1 - tracker.lead)
    tracker.onset, tracker.found = onset - tracker.far.delay, True
    add_patience(tracker.estimates, PATIENCE_S, tracker.rate)
    if tracker.state == AWAITING:
        _enter(tracker, SEARCHING, 0)
    return event


@kernel
def _take_estimate(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    estimator = tracker.estimator
    if estimator.onset >= estimator.earliest_safe - tracker.tolerance:
        note_in_time(tracker.lateness)
        return _follow_onset(tracker, status)
    if tracker.kind == QUEUED:
        note_late(tracker.lateness, -estimator.onset, estimator.ringing_db, tracker.reach)
        return NOTHING
    note_late(tracker.lateness, -estimator.onset, estimator.ringing_db, SAME_S * tracker.rate)
    if tracker.matches.sweeping != NO_MATCH or not compare_late_sound(tracker, path.microphone):
        return NOTHING
    if tracker.playing and has_return_ended(tracker.lateness, tracker.mics.now, tracker.rate):
        start_over(estimator)  # its peak would hide the other side's echo for seconds
        restart_matches(tracker.matches, tracker.matches.confirmations)
        return NOTHING
    if tracker.fixed or not (is_free(tracker, status) or status.fit == ECHO_GONE):
        return NOTHING
    return _wait_for_far_end(tracker, path)


@kernel
def _correlate(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Run the cross-correlation. On a reply, a known path goes first."""
    if tracker.state == AWAITING:
        waited = tracker.mics.now - tracker.entered
        if path.version > 0:
            waited -= int(tracker.far.delay)  # until then, the last reply is heard
        if waited <= tracker.block:
            start_over(tracker.estimator)
        if path.version > 0 and (waited < HEAD_START_S * tracker.rate or tracker.matches.confirmations > 0):
            return NOTHING
    is_settled = status.fit == FITS and is_good(tracker, status) and tracker.estimates.misplaced == 0
    tracker.estimator.earliest_safe = earliest_safe_delay(tracker.hold, tracker.far.delay)
    if not take_samples(tracker.estimator, tracker.far.history, tracker.mics, is_settled and tracker.state == TRACKING):
        return NOTHING
    return _take_estimate(tracker, status, path)


@kernel
def _search_slowly(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    path_holds = status.fit > ECHO_GONE and (status.cancelling or path.proven)
    if tracker.state == TRACKING or (tracker.state == AWAITING and path_holds) or not is_slow_match_due(tracker):
        return NOTHING
    if path.version > 0 and match_nearby(tracker, status, path):
        return _adopt_match(tracker)
    may_be_anywhere = status.fit <= ECHO_GONE or (tracker.kind == QUEUED and not status.cancelling)
    if tracker.fixed or not may_be_anywhere:
        return NOTHING
    if path.version > 0 and match_widely(tracker, status, path):
        return _adopt_match(tracker)
    if tracker.kind == QUEUED and not path_holds:
        return _estimate_widely(tracker)
    return NOTHING


@kernel
def _search(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Make the matches and the wide estimate that are due."""
    if tracker.matches.sweeping != NO_MATCH:
        return _adopt_match(tracker) if sweep_on(tracker, status, path, tracker.matches.matcher.transforms) else NOTHING
    if tracker.sound_at < tracker.mics.now or tracker.state == CUT:
        return NOTHING
    can_match = path.version > 0 and not tracker.fixed
    is_wary = tracker.kind == QUEUED and tracker.mics.now < tracker.wary_until and tracker.state != AWAITING
    if is_wary and status.proven and find_splice(tracker.splices, path, tracker.far, tracker.mics):
        return _adopt_splice(tracker)
    if can_match and is_quick_match_due(tracker, status) and match_quickly(tracker, status, path):
        return _adopt_match(tracker)
    if tracker.matches.sweeping != NO_MATCH:
        return NOTHING
    return _search_slowly(tracker, status, path)


@kernel
def _next_state(tracker: Tracker, status: FilterStatus) -> int:
    """The first table's, but for an estimate."""
    state, is_over = tracker.state, tracker.mics.now >= tracker.timeout
    if state == SEARCHING:
        return TRACKING if status.fit == FITS and status.cancelling else SEARCHING
    if state == TRACKING:
        return TRACKING if status.fit == FITS else SEARCHING
    if state == CUT:
        return TRACKING if is_over else CUT
    if is_confirmed(tracker.matches) and (state == AWAITING or is_over):
        return TRACKING
    return SEARCHING if is_over else state


@kernel
def _change_state(tracker: Tracker, status: FilterStatus) -> None:
    state = _next_state(tracker, status)
    if state == tracker.state:
        return
    if is_confirmed(tracker.matches):
        stop_wide_matches(tracker.matches)
    _enter(tracker, state, 0)


@kernel
def _note_missing_echo(tracker: Tracker, status: FilterStatus) -> None:
    now = tracker.mics.now
    if tracker.state == CUT:  # the cut has reached the loudspeaker
        silence(tracker.far.history, now, int(tracker.far.delay) + CUT_BLOCKS * tracker.block)
        rewind(tracker.far, now - tracker.block)
        return
    is_telling = status.fit != NO_ECHO if tracker.kind == QUEUED else status.residual < FAIR_RESIDUAL
    if is_telling and tracker.state in (SEARCHING, TRACKING) and not tracker.fixed:
        _enter(tracker, VERIFYING, VERIFYING_S * tracker.rate)
        widen_matches(tracker.matches, WIDE_AFTER_SLIP)


@kernel
def _note_new_sound(tracker: Tracker) -> None:
    """It may be the echo of queued audio that plays before its time."""
    history = tracker.far.history
    has_more = history.end > tracker.mics.now + history.shift - tracker.far.delay
    if has_more or tracker.state != TRACKING:
        widen_matches(tracker.matches, WIDE_AFTER_SOUND)


@kernel
def _follow_activity(tracker: Tracker, status: FilterStatus, microphone: int) -> None:
    now, history = tracker.mics.now, tracker.far.history
    tracker.far_power = follow_peak(tracker.far_peak, total_power(history, now, tracker.block))
    tracker.playing = tracker.far_power > ACTIVE_SHARE * tracker.far_peak.power
    if variance(span(tracker.mics, microphone, now, tracker.block)) > SOUND * status.noise_floor:
        tracker.sound_at = now
    if tracker.kind != QUEUED:
        is_followed = status.fit > ECHO_GONE and (status.proven or status.cancelling)
        note_levels(tracker.levels, history, tracker.mics, microphone, is_followed)


@kernel
def track(tracker: Tracker, status: FilterStatus, path: KnownPath) -> int:
    """Call once the newest block is in both histories, and before the filters see it. Returns an event."""
    history = tracker.far.history
    _follow_activity(tracker, status, path.microphone)
    if history.revised:
        rewind(tracker.far, history.now - tracker.block)
        forget_frames(tracker.estimator)

    _change_state(tracker, status)
    if status.echo_missing:
        _note_missing_echo(tracker, status)
    if status.new_sound and tracker.kind == QUEUED:
        _note_new_sound(tracker)

    event = NOTHING
    if tracker.kind != QUEUED and held_samples(tracker.hold) > 0:
        event = _review_hold(tracker, status)
    if event == NOTHING:
        event = _search(tracker, status, path)
    if event == NOTHING:
        event = _correlate(tracker, status, path)
    count_block(tracker, status)
    if event == NOTHING and is_false_alarm(tracker, status):
        event = FALSE_ALARM
    return event


@kernel
def follow_drift(tracker: Tracker) -> None:
    """Call last in each block."""
    far = tracker.far
    if len(tracker.drift):
        loop = tracker.drift[0]
        wanted = far.delay + timing_step(loop, far.history.now) + loop.drift * tracker.block
        far.delay = _within_range(tracker, wanted)
        if far.delay != wanted:
            disengage(loop)
        far.drift = loop.drift
