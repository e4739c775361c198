"""Where the delay tracker tries the known echo path, and when it believes a match. This only judges: the tracker acts.

A *quick* match covers the newest samples at about the known gain, before the filters see them. A *slow* one covers a
syllable, at any gain. Either is *wide* if it covers all delays, and not only those near the present one. A match is
believed if its residual is small, or if it finds the same delay as the one before, which serves in double talk.
"""

from rtaec.dsp.delay.hold import earliest_safe_delay
from rtaec.dsp.delay.path_match import LONG_WINDOW_S, KnownPath, is_returned_voice, match_path
from rtaec.dsp.delay.read_position import kept
from rtaec.dsp.delay.states import (
    AWAITING,
    ECHO_GONE,
    NO_MATCH,
    QUICK,
    SLOW,
    TRACKING,
    VERIFYING,
    FilterStatus,
    Matches,
    Tracker,
)
from rtaec.dsp.delay.sweep import ENOUGH, advance_sweep, begin_sweep
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.maths.history import span
from rtaec.dsp.maths.vectors import variance
from rtaec.jit.kernels import kernel

QUICK_WINDOW_S = 0.032  # enough to tell a room's response from its neighbours a pitch period away
QUICK_GAIN_RANGE = 1.4  # so short a window would fit anything at a free gain
SLOW_GAIN_RANGE = 100.0  # that of any volume control
FIRST_SLOW_S = 0.09  # of sound between slow matches at first,
SLOWING = 1.35  # the factor on that after each,
LAST_SLOW_S = 4.0  # and its limit: on headphones no echo ever comes
CONFIRMATIONS = 3  # quick matches that must fit; the later ones refine the first

# Residuals: the share of the microphone's power that a match leaves.
SURE = 0.12  # a quick match that leaves less is believed at once
AGREED = 0.85  # two matches in a row may leave this much,
AGREED_S = 1e-4  # if their delays are this close
PROMISING = 0.7  # one that leaves less is seldom beaten farther off
BETTER = 0.6  # a sure match must leave less than this share of what the present delay does
NEARBY = 0.3  # a slow match nearby must leave less than this share of the microphone, and of the filter's error


@kernel
def restart_matches(matches: Matches, confirmations: int) -> None:
    """Call whenever the tracker enters a state."""
    matches.confirmations, matches.sweeping = confirmations, NO_MATCH
    matches.slow_due = matches.slow_every = FIRST_SLOW_S * matches.matcher.rate


@kernel
def widen_matches(matches: Matches, count: int) -> None:
    """Let at least so many of the next quick matches be wide."""
    matches.wide_due = max(matches.wide_due, count)


@kernel
def stop_wide_matches(matches: Matches) -> None:
    matches.wide_due = 0


@kernel
def is_confirmed(matches: Matches) -> bool:
    return matches.confirmations >= CONFIRMATIONS


@kernel
def is_at_present(tracker: Tracker) -> bool:
    return abs(tracker.matches.matcher.match.delay - tracker.far.delay) < tracker.tolerance


@kernel
def _agrees(tracker: Tracker, status: FilterStatus, earlier_delay: float) -> bool:
    if status.cancelling and not status.proven and tracker.kind != QUEUED:  # the filters have taken up another path
        return False
    match = tracker.matches.matcher.match
    return match.residual < AGREED and abs(match.delay - earlier_delay) < AGREED_S * tracker.rate


@kernel
def _is_safe(tracker: Tracker) -> bool:
    """Whether the last match cannot be of the user's returned voice."""
    matcher = tracker.matches.matcher
    if matcher.match.delay > earliest_safe_delay(tracker.hold, tracker.far.delay) - tracker.tolerance:
        return True
    return not is_returned_voice(matcher, tracker.far, tracker.mics)


@kernel
def _all_delays(tracker: Tracker) -> tuple[int, int]:
    """Only a queued far end can be read ahead, for negative ones."""
    history, first, last = tracker.far.history, 0, tracker.longest
    if tracker.kind == QUEUED:
        first = -min(tracker.reach, history.end - history.now - history.shift)
        oldest = kept(history) - tracker.tail - 2 * int(LONG_WINDOW_S * tracker.rate)
        last = min(int(tracker.far.delay) + tracker.reach, oldest)
        if tracker.state == TRACKING:  # an echo that is in its place does not also come from further back
            last = 0
    return first, last


@kernel
def is_quick_match_due(tracker: Tracker, status: FilterStatus) -> bool:
    matches = tracker.matches
    if tracker.state not in (VERIFYING, AWAITING) and matches.wide_due == 0:
        return False
    if is_confirmed(matches) and not status.echo_missing:
        return False
    return tracker.mics.now - matches.quick_at >= int(QUICK_WINDOW_S * tracker.rate)


@kernel
def _quick_range(tracker: Tracker) -> tuple[int, int]:
    """A reply that has not been found yet may have any delay up to the time since it began."""
    delay, near = int(tracker.far.delay), tracker.matches.matcher.near
    if tracker.state == AWAITING and tracker.matches.confirmations == 0:
        return 0, min(tracker.longest, max(tracker.mics.now - tracker.entered, delay + 1))
    return max(0, delay - near), min(tracker.longest, delay + near)


@kernel
def _beats_present(tracker: Tracker, sure: bool) -> bool:
    match = tracker.matches.matcher.match
    if sure:
        return match.residual < BETTER * match.present_residual
    return not is_at_present(tracker) and match.residual < AGREED * match.present_residual


@kernel
def _judge_quick_match(tracker: Tracker, status: FilterStatus) -> bool:
    matches, match = tracker.matches, tracker.matches.matcher.match
    matches.sure, matches.gain = match.residual < SURE, 1.0
    believed = (matches.sure or _agrees(tracker, status, matches.quick_delay)) and _is_safe(tracker)
    moving = believed and _beats_present(tracker, matches.sure)
    if moving or (believed and is_at_present(tracker)):
        matches.confirmations += 1
    elif match.present_residual > 1:
        matches.confirmations = 0
    matches.quick_delay = match.delay
    return moving


@kernel
def _judge_wide_match(tracker: Tracker, status: FilterStatus) -> bool:
    matches, match = tracker.matches, tracker.matches.matcher.match
    matches.sure, matches.gain = match.residual < ENOUGH, match.gain
    believed = matches.sure or _agrees(tracker, status, matches.slow_delay)
    matches.slow_delay = match.delay
    return believed and not is_at_present(tracker) and _is_safe(tracker)


@kernel
def _is_overtaken(tracker: Tracker) -> bool:
    """Whether the next quick match is about due, and could confirm what the sweep has found sooner than that ends."""
    matches = tracker.matches
    is_due = tracker.mics.now + tracker.block - matches.quick_at >= int(QUICK_WINDOW_S * tracker.rate)
    return matches.sweeping == QUICK and is_due and matches.matcher.match.residual < PROMISING


@kernel
def sweep_on(tracker: Tracker, status: FilterStatus, path: KnownPath, transforms: int) -> bool:
    """True if that has ended the sweep, and the delay should move to its match."""
    matches, kind = tracker.matches, tracker.matches.sweeping
    is_done = advance_sweep(matches.sweep, matches.matcher, path, tracker.far, tracker.mics, transforms)
    if not (is_done or _is_overtaken(tracker)):
        return False
    matches.sweeping = NO_MATCH
    return _judge_quick_match(tracker, status) if kind == QUICK else _judge_wide_match(tracker, status)


@kernel
def _sweep(tracker: Tracker, status: FilterStatus, path: KnownPath, kind: int, least: int, most: int) -> bool:
    """Extend the match that this block has just spent a transform on."""
    matches = tracker.matches
    begin_sweep(matches.sweep, matches.matcher, tracker.far, least, most)
    matches.sweeping = kind
    return sweep_on(tracker, status, path, matches.matcher.transforms - 1)


@kernel
def match_quickly(tracker: Tracker, status: FilterStatus, path: KnownPath) -> bool:
    """True if the delay should move to the match."""
    matches, far, mics = tracker.matches, tracker.far, tracker.mics
    matcher, match, width = matches.matcher, matches.matcher.match, matches.matcher.wide.reach
    least, most = _quick_range(tracker)
    first = max(least, min(int(far.delay) - width // 2, most - width))
    match_path(matcher, path, far, mics, QUICK_WINDOW_S, first, min(most, first + width), QUICK_GAIN_RANGE)
    matches.quick_at = mics.now
    if matches.wide_due > 0:
        matches.wide_due -= 1
        if match.residual >= SURE and match.present_residual > BETTER:
            least, most = _all_delays(tracker)
    if least < matcher.first or most > matcher.last:
        return _sweep(tracker, status, path, QUICK, least, most)
    return _judge_quick_match(tracker, status)


@kernel
def is_slow_match_due(tracker: Tracker) -> bool:
    """Call once for each block of sound in which the path is sought."""
    matches = tracker.matches
    matches.slow_due -= tracker.block
    if matches.slow_due > 0:
        return False
    matches.slow_due = matches.slow_every
    matches.slow_every = min(LAST_SLOW_S * tracker.rate, SLOWING * matches.slow_every)
    return True


@kernel
def put_off_slow_match(matches: Matches, samples: float) -> None:
    matches.slow_due = max(matches.slow_due, samples)


@kernel
def match_nearby(tracker: Tracker, status: FilterStatus, path: KnownPath) -> bool:
    """A slow match. True if the known path does far better there than the filters."""
    far, mics, matcher = tracker.far, tracker.mics, tracker.matches.matcher
    near = 0 if tracker.fixed else matcher.near
    first, last = max(0, int(far.delay) - near), min(tracker.longest, int(far.delay) + near)
    match_path(matcher, path, far, mics, LONG_WINDOW_S, first, last, SLOW_GAIN_RANGE)
    if not is_at_present(tracker) and status.fit > ECHO_GONE:  # a held vowel matches itself a pitch period later
        return False
    tracker.matches.sure, tracker.matches.gain = matcher.match.residual < SURE, matcher.match.gain
    heard = variance(span(mics, path.microphone, mics.now, int(LONG_WINDOW_S * tracker.rate)))
    return matcher.match.plain_residual * heard < NEARBY * min(heard, status.error_power) and _is_safe(tracker)


@kernel
def match_widely(tracker: Tracker, status: FilterStatus, path: KnownPath) -> bool:
    """Extend `match_nearby` to all delays. True if the delay should move to the match."""
    least, most = _all_delays(tracker)
    return _sweep(tracker, status, path, SLOW, least, most)
