"""Where the delay tracker tries the known echo path, and when it believes the match. Nothing is moved here."""

from rtaec.dsp.delay.path_match import LONG_WINDOW_S, KnownPath, is_copy, match_path, widen
from rtaec.dsp.delay.read_position import kept
from rtaec.dsp.delay.states import AWAITING, ECHO_GONE, TRACKING, VERIFYING, FilterStatus, Tracker
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.maths.history import span
from rtaec.dsp.maths.vectors import variance
from rtaec.jit.kernels import kernel

QUICK_WINDOW_S = 0.032  # enough to tell a room's response from its neighbours a pitch period away
GAIN_RANGES = (1.4, 100.0)  # of a quick match, which would fit anything at a free gain, and of any volume control
SURE_LEFT = 0.12  # a match that leaves less than this share of the microphone's power is believed at once,
SLIPPED_LEFT = 0.4  # or this, after a queued far end's slip, when the present delay is worse than none
AGREED_LEFT, AGREED_S = 0.85, 1e-4  # two matches in a row may leave this much, if their delays are this close
BETTER = 0.6  # a sure match must leave less than this share of what the present delay does
RECALL_LEFT = 0.3  # a slow match nearby must leave less than this share of the microphone, and of the filter's error


@kernel
def is_at_present(tracker: Tracker) -> bool:
    return abs(tracker.matcher.match.delay - tracker.far.delay) < tracker.slack


@kernel
def _agrees(tracker: Tracker, earlier_delay: float) -> bool:
    match = tracker.matcher.match
    return match.left < AGREED_LEFT and abs(match.delay - earlier_delay) < AGREED_S * tracker.rate


@kernel
def _sweep(tracker: Tracker, path: KnownPath, early: int) -> None:
    """Widen the last match to all delays. An echo that is in its place does not also come from further back."""
    history, last = tracker.far.history, tracker.longest
    if tracker.kind == QUEUED:
        early = min(tracker.reach, history.end - history.now - history.shift)
        oldest = kept(history) - tracker.tail - 2 * int(LONG_WINDOW_S * tracker.rate)
        last = 0 if tracker.state == TRACKING else min(int(tracker.far.delay) + tracker.reach, oldest)
    widen(tracker.matcher, path, tracker.far, tracker.mics, -early, last, SURE_LEFT / 2)


@kernel
def match_quickly(tracker: Tracker, path: KnownPath) -> bool:
    """On the newest samples, before the filters see them. True if the delay should move to the match."""
    far, matcher, match, now = tracker.far, tracker.matcher, tracker.matcher.match, tracker.mics.now
    first, last = max(0, int(far.delay) - matcher.near), min(tracker.longest, int(far.delay) + matcher.near)
    if tracker.state == AWAITING and tracker.confirmations == 0:
        first, last = 0, min(tracker.longest, max(now - tracker.entered, int(far.delay) + 1))
    match_path(matcher, path, far, tracker.mics, QUICK_WINDOW_S, first, last, GAIN_RANGES[0])
    if tracker.sweeps > 0 and match.left >= SURE_LEFT and match.present_left > BETTER:
        _sweep(tracker, path, 0)
    slipped = tracker.state == VERIFYING and tracker.kind == QUEUED and match.present_left > 1
    sure = match.left < (SLIPPED_LEFT if slipped and 0 <= match.delay <= tracker.longest else SURE_LEFT)
    believed = (sure or _agrees(tracker, tracker.quick_delay)) and not is_copy(matcher, far, tracker.mics)
    better = match.left < match.present_left * (BETTER if sure else AGREED_LEFT * (not is_at_present(tracker)))
    last_reply = tracker.state == AWAITING and match.delay >= now - tracker.entered  # it is still sounding
    if believed and (better or is_at_present(tracker)) and not last_reply:
        tracker.confirmations += 1
    elif match.present_left > 1:
        tracker.confirmations = 0
    tracker.quick_at, tracker.quick_delay, tracker.sweeps = now, match.delay, max(0, tracker.sweeps - 1)
    return believed and better


@kernel
def match_nearby(tracker: Tracker, status: FilterStatus, path: KnownPath) -> bool:
    """Over a syllable and at any gain. True if the known path does far better there than the filters."""
    far, mics, match = tracker.far, tracker.mics, tracker.matcher.match
    near = 0 if tracker.fixed else tracker.matcher.near
    first, last = max(0, int(far.delay) - near), min(tracker.longest, int(far.delay) + near)
    match_path(tracker.matcher, path, far, mics, LONG_WINDOW_S, first, last, GAIN_RANGES[1])
    heard = variance(span(mics, path.microphone, mics.now, int(LONG_WINDOW_S * tracker.rate)))
    # A held vowel matches itself a pitch period later, so a larger shift needs the echo to seem gone.
    plausible = is_at_present(tracker) or status.fit <= ECHO_GONE
    return plausible and match.plain_left * heard < RECALL_LEFT * min(heard, status.error_power)


@kernel
def match_widely(tracker: Tracker, path: KnownPath) -> bool:
    """After `match_nearby`, over all delays. True if the delay should move to the match."""
    match = tracker.matcher.match
    _sweep(tracker, path, tracker.early)
    believed = _agrees(tracker, tracker.slow_delay) or match.left < SURE_LEFT / 2
    if match.delay < 0 and tracker.kind != QUEUED:  # latency that has been added stays
        believed = _agrees(tracker, tracker.slow_delay) and match.left < BETTER
    tracker.slow_delay = match.delay
    return believed and not is_at_present(tracker) and not is_copy(tracker.matcher, tracker.far, tracker.mics)
