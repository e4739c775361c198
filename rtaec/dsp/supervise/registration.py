"""Finding again at what delay a known echo path sounds: at a queued reply's start, and after a jump of any size.

Quick trials look at each new 32 ms, for as long as a reply is awaited or just after a jolt. Slow ones look at a
whole syllable and at every delay, a late far end's included, ever more seldom while the echo stays away.
"""

import math

import numpy as np

from rtaec.dsp.align.delay_line import DelayLine
from rtaec.dsp.maths.history import History
from rtaec.dsp.supervise.backup_filter import BackupFilter
from rtaec.dsp.supervise.path_trial import PathTrial, set_path, try_path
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
QUICK, SLOW, LATE = range(3)


class Registration(State):
    """Times are in samples."""

    delay: float  # the results, when a kernel returns True
    gain: float
    wide: PathTrial
    awaited: bool  # a reply has been queued, and has not been heard yet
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
    state.awaited, state.announced_at = True, at
    _begin_quick(state, at + state.longest + int(AWAIT_S * state.rate))


@kernel
def confirm(state: Registration, now: int) -> None:
    """An awaited reply has been found roughly by other means, and quick trials are to refine that."""
    _begin_quick(state, now + int(AWAIT_S * state.rate))
    state.awaited, state.confirmations = True, 1


@kernel
def end_wait(state: Registration) -> None:
    state.awaited, state.quick_until = False, 0


@kernel
def note_jolt(state: Registration, now: int) -> None:
    """The estimated echo was missing from the last block."""
    if now >= state.quick_until and now - state.jolted_at > JOLT_S * state.rate:
        _begin_quick(state, now + int(JOLT_S * state.rate))
    state.jolted_at = now


@kernel
def _is_believed(state: Registration, trial: PathTrial, kind: int, sure: float) -> bool:
    agreed = abs(trial.delay - state.last_delays[kind]) < AGREED_S * state.rate and trial.left < AGREED_LEFT
    state.last_delays[kind] = trial.delay if trial.left < AGREED_LEFT else math.inf
    return agreed or trial.left < sure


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
    sure = min(SURE_LEFT[1], max(SURE_LEFT[0], SURE_MARGIN * backup.saved_left))
    believed = _is_believed(state, trial, QUICK, sure)
    moving = believed and trial.left < trial.present_left * (BETTER if trial.left < sure else AGREED_LEFT)
    fitting = believed and (moving or abs(trial.delay - far.delay) < AGREED_S * state.rate)
    if fitting and (trial.delay < elapsed or not state.awaited):  # else it is the last reply that still sounds
        state.confirmations += 1
    elif trial.present_left > 1:
        state.confirmations = 0
    if state.confirmations >= CONFIRMATIONS:
        end_wait(state)
    state.delay, state.gain = trial.delay, 1.0
    return moving


@kernel
def try_slowly(state: Registration, backup: BackupFilter, far: DelayLine, mics: History, m: int, block: int) -> bool:
    """Call for each block in which the far end plays and the echo is away. True if it is at `delay` and `gain`."""
    state.slow_due -= block
    if state.slow_due > 0:
        return False
    trial, kind = state.wide, state.slow_kind
    set_path(trial, backup.weights, backup.saves * len(mics.samples) + m)
    first, last = (0, state.longest) if kind == SLOW else (-int(LATE_S * state.rate), 0)
    try_path(trial, far, mics, m, backup.window, first, last, SLOW_GAIN_RANGE)
    believed = _is_believed(state, trial, kind, SURE_LEFT[0] if kind == SLOW else 0.0)
    if trial.left < BETTER:  # worth a second look at once
        state.slow_due = SLOW_EVERY_S[0] * state.rate
    else:
        state.slow_kind, state.slow_due = SLOW + LATE - kind, state.slow_every
    state.slow_every = min(SLOW_EVERY_S[1] * state.rate, SLOWING * state.slow_every)
    state.delay, state.gain = trial.delay, trial.gain
    return believed and abs(trial.delay - far.delay) > AGREED_S * state.rate


@kernel
def rest(state: Registration) -> None:
    """Call while the filter fits."""
    state.slow_kind, state.slow_due, state.slow_every = SLOW, SLOW_EVERY_S[0] * state.rate, SLOW_EVERY_S[0] * state.rate
    state.last_delays[SLOW] = state.last_delays[LATE] = math.inf
