"""Finding again at what delay a known echo path sounds: at a queued reply's start, and after a jump of any size.

Quick trials look at each new 32 ms, for as long as a reply is awaited or just after a jolt. Slow ones look at a
whole syllable and at every delay, a late far end's included, ever more seldom while the echo stays away.
In a queued far end, both kinds may sweep the seconds on either side of the read position as well.
"""

import math

import numpy as np

from rtaec.dsp.align.delay_line import DelayLine
from rtaec.dsp.align.position import kept
from rtaec.dsp.maths.history import History, total_power
from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.supervise.backup_filter import BackupFilter
from rtaec.dsp.supervise.path_trial import MARGIN, PathTrial, set_no_path, set_path, try_path
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Doubles, State

QUICK_WINDOW_S = 0.032  # enough to tell a room's response from its neighbours a pitch period away
QUICK_GAIN_RANGE = 1.4  # so short a window would match anything at a free gain
SLOW_GAIN_RANGE = 100.0  # 40 dB either way covers any volume control
JOLT_S = 0.26  # quick trials after a jolt go on for this long, in case it fell into a pause
NEAR_TRIALS = 2  # the first of them look only nearby, which is cheaper and where most jumps go
AWAIT_S = 0.6  # beyond the largest delay: a reply may begin with silence
SURE_LEFT = (0.06, 0.25)  # limits of the unexplained share at which one trial is believed
SURE_MARGIN = 3.0  # between those limits it is this many times what the filter usually leaves
BETTER = 0.6  # a trial that is believed is adopted if it leaves less than this share of what the present delay does
AGREED_LEFT = 0.85  # two trials in a row that find the same delay may leave this much, as with a talker
AGREED_S = 0.0001  # delays this close are the same
CONFIRMATIONS = 3  # trials that must fit before quick ones end; the later ones refine the first
SLOW_EVERY_S = (0.17, 3.0)  # time between slow trials at first, which keeps their windows apart, and at last
SLOWING = 1.25  # factor on that time after each
LATE_S = 0.25  # a far end is followed up to this late, by delaying the microphone
JOLT_SWEEPS, SURPRISE_SWEEPS = 8, 2  # quick trials that sweep after each; a surprise is mostly a talker's syllable
SWEPT_SURE_LEFT = 0.12  # a sweep has so many delays that chance explains more
FARTHER = 0.8  # a farther delay must leave less than this share of what a nearer one does: phrases get repeated
COPY_SHARE = 0.9  # a far end that explains this share of what its echo would is a copy of the microphone
QUICK, SLOW, LATE = range(3)


class Registration(State):
    """Times are in samples."""

    delay: float  # the results, when a kernel returns True
    gain: float
    left: float  # the share of the microphone that they do not explain
    wide: PathTrial
    awaited: bool  # a reply has been queued, and has not been heard yet
    adrift: bool  # an echo has failed to come, so it may yet come from behind the position
    sweeps: int  # quick trials that may still sweep
    announced_at: int
    jolted_at: int
    quick_until: int
    quick_at: int
    quick_trials: int
    confirmations: int
    slow_due: float  # far-end activity until the next slow trial
    slow_every: float
    slow_kind: int
    last_delays: Doubles  # per kind of trial
    longest: int
    rate: int

    def __init__(self, backup: BackupFilter, longest: int, rate: int) -> None:
        self.wide = PathTrial(backup.weights.shape, rate, max(longest, round(LATE_S * rate)) + 1)
        self.longest, self.rate, self.last_delays = longest, rate, np.full(3, math.inf)
        self.slow_kind, self.slow_every = SLOW, SLOW_EVERY_S[0] * rate


@kernel
def _begin_quick(state: Registration, until: int) -> None:
    state.quick_until, state.quick_trials, state.confirmations, state.last_delays[QUICK] = until, 0, 0, math.inf


@kernel
def await_reply(state: Registration, at: int) -> None:
    state.awaited, state.adrift, state.announced_at = True, True, at
    _begin_quick(state, at + state.longest + int(AWAIT_S * state.rate))


@kernel
def await_slip(state: Registration, now: int) -> None:
    """The position has been moved on a hint, so the echo may be anywhere."""
    await_reply(state, now)
    state.announced_at, state.sweeps = now - state.longest, JOLT_SWEEPS


@kernel
def confirm(state: Registration, now: int) -> None:
    """An awaited reply has been found roughly by other means, and quick trials are to refine that."""
    _begin_quick(state, now + int(AWAIT_S * state.rate))
    state.awaited, state.confirmations = True, 1


@kernel
def end_wait(state: Registration) -> None:
    state.awaited, state.quick_until = False, 0


@kernel
def settle(state: Registration) -> None:
    """The echo is where it should be."""
    state.adrift, state.sweeps = False, 0


@kernel
def note_jolt(state: Registration, now: int) -> None:
    """The estimated echo was missing from the last block."""
    if now - state.jolted_at > JOLT_S * state.rate and not state.awaited:
        _begin_quick(state, now + int(JOLT_S * state.rate))
        rest(state)
        state.adrift, state.sweeps = True, JOLT_SWEEPS
    state.jolted_at = now


@kernel
def note_surprise(state: Registration, far: DelayLine) -> None:
    """The last block had a sound that the estimate lacked. It may be the echo of audio that is queued further on."""
    history = far.history
    if state.adrift or history.end > history.now + history.shift - far.delay:
        state.sweeps = max(state.sweeps, SURPRISE_SWEEPS)
        if history.now >= state.quick_until:
            _begin_quick(state, history.now + int(SURPRISE_SWEEPS * QUICK_WINDOW_S * state.rate))


@kernel
def _is_believed(state: Registration, kind: int, sure: float) -> bool:
    agreed = abs(state.delay - state.last_delays[kind]) < AGREED_S * state.rate and state.left < AGREED_LEFT
    state.last_delays[kind] = state.delay if state.left < AGREED_LEFT else math.inf
    return agreed or state.left < sure


@kernel
def _take(state: Registration, trial: PathTrial) -> None:
    state.delay, state.gain, state.left = trial.delay, trial.gain, trial.left


@kernel
def _is_copy(state: Registration, backup: BackupFilter, far: DelayLine, mics: History, m: int, window: int) -> bool:
    """Whether the result is only the path's direct sound, matching a later copy of the user's voice in the far end."""
    if state.delay >= 0:
        return False
    trial, last = state.wide, int(state.delay) + backup.trial.reach // 2
    first = int(state.delay) - MARGIN if far.history.ahead else -int(LATE_S * state.rate)  # for the same window
    set_no_path(trial)
    try_path(trial, far, mics, m, window, first, min(last, first + trial.reach), SLOW_GAIN_RANGE)
    plain_path = state.left < SWEPT_SURE_LEFT and trial.left > state.left / 2  # as of a telephone line
    return 1 - trial.left > COPY_SHARE * (1 - state.left) and not plain_path


@kernel
def _sweep(
    state: Registration, backup: BackupFilter, far: DelayLine, mics: History, m: int,
    window: int, first: int, last: int, gain_range: float,
) -> bool:  # fmt: skip
    """Try the delays on either side of those from `first` to `last`. True if one of them is the better result."""
    trial, history, better = state.wide, far.history, False
    set_path(trial, backup.weights, backup.saves * len(mics.samples) + m)
    least = max(MARGIN - history.ahead, history.now + history.shift - history.end)
    most = min(int(far.delay) + history.ahead, kept(history) - trial.echoes.shape[1] + trial.reach) * state.adrift
    while first > least or last < most:
        forwards = first > least and (last >= most or far.delay - first < last - far.delay)
        low, high = (max(least, first - trial.reach), first) if forwards else (last, min(most, last + trial.reach))
        first, last = min(first, low), max(last, high)
        if total_power(history, history.now - low, high - low + window) > TINY:
            try_path(trial, far, mics, m, window, low, high, gain_range)
            if trial.left < FARTHER * state.left:
                _take(state, trial)
                better = True
        if state.left < SURE_LEFT[0]:
            break
    return better


@kernel
def try_quickly(state: Registration, backup: BackupFilter, far: DelayLine, mics: History, m: int) -> bool:
    """Call once per block. True if the filter should move to `delay`."""
    now, window, near = mics.now, int(QUICK_WINDOW_S * state.rate), backup.trial.reach
    if now >= state.quick_until or now - state.quick_at < window:
        return False
    state.quick_at, state.quick_trials = now, state.quick_trials + 1
    first, last, elapsed = 0, state.longest, now - state.announced_at
    if state.confirmations or not (state.awaited or state.quick_trials > NEAR_TRIALS):
        first, last = max(0, int(far.delay) - near // 2), min(last, int(far.delay) + near // 2)
    elif state.awaited:
        last = min(last, max(elapsed, int(far.delay) + 1))
    trial = backup.trial if last - first <= near else state.wide
    set_path(trial, backup.weights, backup.saves if last - first <= near else backup.saves * len(mics.samples) + m)
    try_path(trial, far, mics, m, window, first, last, QUICK_GAIN_RANGE)
    _take(state, trial)
    sure, present_left = min(SURE_LEFT[1], max(SURE_LEFT[0], SURE_MARGIN * backup.saved_left)), trial.present_left
    swept = False
    if far.history.ahead and state.sweeps > 0 and state.left >= sure and present_left > BETTER:
        swept = _sweep(state, backup, far, mics, m, window, first, last, QUICK_GAIN_RANGE)
        if swept and state.left < BETTER:  # worth a second look
            state.quick_until = max(state.quick_until, now + 2 * window)
        else:
            state.sweeps -= 1
    sure = min(sure, SWEPT_SURE_LEFT) if swept else sure
    believed = _is_believed(state, QUICK, sure) and not _is_copy(state, backup, far, mics, m, window)
    moving = believed and state.left < present_left * (BETTER if state.left < sure else AGREED_LEFT)
    fitting = believed and (moving or abs(state.delay - far.delay) < AGREED_S * state.rate)
    if fitting and (state.delay < elapsed or not state.awaited):  # else it is the last reply that still sounds
        state.confirmations += 1
    elif present_left > 1:
        state.confirmations = 0
    if state.confirmations >= CONFIRMATIONS:
        end_wait(state)
        settle(state)
        state.jolted_at = 0
    state.gain = 1.0
    return moving


@kernel
def try_slowly(state: Registration, backup: BackupFilter, far: DelayLine, mics: History, m: int, block: int) -> bool:
    """Call for each block in which the far end plays and the echo is away. True if it is at `delay` and `gain`."""
    state.slow_due -= block
    if state.slow_due > 0:
        return False
    trial, kind = state.wide, SLOW if far.history.ahead else state.slow_kind
    set_path(trial, backup.weights, backup.saves * len(mics.samples) + m)
    first, last = (0, state.longest) if kind == SLOW else (-int(LATE_S * state.rate), 0)
    try_path(trial, far, mics, m, backup.window, first, last, SLOW_GAIN_RANGE if kind == SLOW else QUICK_GAIN_RANGE)
    _take(state, trial)
    if far.history.ahead:
        state.adrift = True
        _sweep(state, backup, far, mics, m, backup.window, first, last, QUICK_GAIN_RANGE)
    believed = _is_believed(state, kind, SURE_LEFT[0] if kind == SLOW else 0.0)
    if state.left < BETTER:  # worth a second look at once
        state.slow_due = SLOW_EVERY_S[0] * state.rate
    else:
        state.slow_kind, state.slow_due = SLOW + LATE - kind, state.slow_every
    state.slow_every = min(SLOW_EVERY_S[1] * state.rate, SLOWING * state.slow_every)
    believed &= kind == SLOW or state.left < BETTER  # latency that has been added stays
    believed = believed and not _is_copy(state, backup, far, mics, m, backup.window)
    return believed and abs(state.delay - far.delay) > AGREED_S * state.rate


@kernel
def rest(state: Registration) -> None:
    """Call while the filter fits."""
    state.slow_kind, state.slow_due, state.slow_every = SLOW, SLOW_EVERY_S[0] * state.rate, SLOW_EVERY_S[0] * state.rate
    state.last_delays[SLOW] = state.last_delays[LATE] = math.inf
