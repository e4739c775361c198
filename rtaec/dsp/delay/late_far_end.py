"""Proving that a paired or captured far end is late, and refuting it later. This only judges: the tracker acts."""

from rtaec.dsp.delay.lateness import CLEAR_RINGING_DB, UNHEARD_S, note_comparison, rings_like_an_echo
from rtaec.dsp.delay.path_match import LONG_WINDOW_S, KnownPath, match_directly, match_path
from rtaec.dsp.delay.states import FAR_ENDS, FilterStatus, Tracker
from rtaec.dsp.delay.unheard import MEMORY_S, unheard_s
from rtaec.jit.kernels import kernel

UNPROVEN, LIKELY_ECHO, CLEAR_ECHO, KNOWN_ECHO = range(4)  # the last is the known path's, at the matcher's delay

COMPARE_EVERY_S = 0.09  # about half a window
SAME_GAIN = 1.2  # a far end that only becomes late keeps its echo's gain within this factor
FITTING_RESIDUAL = 0.3  # the most that the known path may leave, which allows for a soft talker
BETTER_THAN_DIRECT = 0.5  # of what no path leaves. A path that is nearly one tap matches every returned voice
ROOMY_RESIDUAL = 0.2  # with no path. What leaves more has passed a real loudspeaker, if that has been heard before
EXACT_RESIDUAL = 0.02  # the fit of a line's echo, which is one tap
REFUTING_S = 2.0  # of the past, in which a hold's echo is missed


@kernel
def _is_known_echo(tracker: Tracker, path: KnownPath, was_heard: bool) -> bool:
    matcher = tracker.matches.matcher
    first_tap = int(tracker.estimator.onset - tracker.onset)
    first, last = first_tap - matcher.near, min(first_tap + matcher.near, tracker.estimator.earliest_safe)
    match_path(matcher, path, tracker.far, tracker.mics, LONG_WINDOW_S, first, last, SAME_GAIN)
    residual = matcher.match.residual
    direct_residual = min(tracker.lateness.newest_residual, 10 ** (tracker.lateness.residual_db / 10))
    if residual < min(FITTING_RESIDUAL, BETTER_THAN_DIRECT * direct_residual):
        return was_heard or direct_residual > ROOMY_RESIDUAL
    return was_heard and residual < EXACT_RESIDUAL


@kernel
def compare_late_sound(tracker: Tracker, microphone: int) -> bool:
    """Call after the cross-correlation has found a sound before the earliest safe delay. True if it can be judged."""
    lateness, now, onset = tracker.lateness, tracker.mics.now, int(tracker.estimator.onset)
    waited_s = (now - lateness.compared_at) / tracker.rate
    if waited_s < COMPARE_EVERY_S:
        return False
    if tracker.sound_at <= lateness.compared_at:  # the microphone's own noise returns too, and is no echo worth a hold
        return False
    lateness.compared_at = now
    matcher, last = tracker.matches.matcher, tracker.estimator.earliest_safe
    direct = match_directly(matcher, tracker.far, tracker.mics, microphone, LONG_WINDOW_S, onset, last)
    note_comparison(lateness, direct.residual, direct.gain, min(waited_s, LONG_WINDOW_S))
    return lateness.windows > 0


@kernel
def judge_late_sound(tracker: Tracker, path: KnownPath) -> int:
    lateness, estimator = tracker.lateness, tracker.estimator
    gain = 10 ** (lateness.gain_db / 10)
    lateness.unheard_s = unheard_s(tracker.levels, tracker.far.history, estimator.onset, gain, MEMORY_S)
    if path.version > 0 and _is_known_echo(tracker, path, lateness.unheard_s < UNHEARD_S):
        return KNOWN_ECHO
    if not rings_like_an_echo(lateness, FAR_ENDS[tracker.kind].ringing_db):
        return UNPROVEN
    return CLEAR_ECHO if lateness.ringing_db >= CLEAR_RINGING_DB else LIKELY_ECHO


@kernel
def is_hold_refuted(tracker: Tracker, status: FilterStatus) -> bool:
    """Whether the far end has lately sounded without the echo that the microphone is held for."""
    if status.cancelling:
        return False
    delay = tracker.far.delay + tracker.onset
    return unheard_s(tracker.levels, tracker.far.history, delay, tracker.hold.gain, REFUTING_S) >= UNHEARD_S
