"""Deciding what to do when the echo is found, changes or goes: recall the backup filter, or start again."""

from rtaec.dsp.align.delay_control import MOVED, UNSEEN, align, is_unconfirmed, withdraw
from rtaec.dsp.align.delay_search import start_over
from rtaec.dsp.kalman.output_guard import doubt
from rtaec.dsp.kalman.pair import START_MARGIN, start_afresh
from rtaec.dsp.maths.history import span, total_power
from rtaec.dsp.maths.vectors import mean, variance
from rtaec.dsp.supervise.backup_filter import begin_trial, is_due
from rtaec.dsp.supervise.channel import is_gone, is_troubled
from rtaec.dsp.supervise.lock import FOLLOWING, find, is_fresh, is_held, let_go, lose, restart, tick
from rtaec.dsp.supervise.path_monitor import clear_suspicion
from rtaec.dsp.supervise.path_trial import try_path
from rtaec.dsp.supervise.registration import (
    SLOW_GAIN_RANGE,
    confirm,
    end_wait,
)
from rtaec.dsp.supervise.relocation import adopt, move_to, relocate
from rtaec.dsp.supervise.replay import aligned_ratio, is_owed, mark_change, relearn, track_ratio
from rtaec.dsp.supervise.state import Supervisor, leader
from rtaec.jit.kernels import kernel

RECALL_GAIN = 0.35  # the backup filter is adopted if it leaves less than this share of the present error's power
RECALL_LEFT = 0.3  # and less than this share of the microphone's
RATIO_CHANGE = 4.0  # until an echo is found, a change of the power ratio by this factor restarts
LONG_SEARCH_S = 3.0  # an echo found later than this may be new, as when loudspeakers are plugged in
FINDING_S = 0.25  # the time that finding an echo takes, and all that is replayed of a new one
SETTLE_CHANGE = 1.5  # while the lock is fresh, a rise of the power ratio by this factor restarts
GIVE_UP_S = 0.3  # an echo that has seemed absent for this long, and cannot be recalled, is learnt anew
NOTICE_S = 0.03  # a change precedes the first suspicion by about this much
GOOD_LEFT = 0.05  # a filter that leaves less than this share of the microphone's power is not moved lightly
GRACE_S = 0.15  # quick trials get this long to find a reply before the delay search may start a filter on it


@kernel
def _seek(state: Supervisor, played: float) -> bool:
    """Search for the delay. True if filters that hold no echo should now start at it."""
    channels, awaited, waited = state.channels, state.registration.awaited, state.mics.now - state.searchable_at
    if awaited and waited <= state.control.block:
        start_over(state.control.search)
    if awaited and leader(state) >= 0 and (waited < GRACE_S * state.rate or state.registration.confirmations):
        return False
    resting = none_held = none_good = all_lost = True
    for m in range(0 if awaited else len(channels)):
        channel = channels[m]
        held, proven = is_held(channel.lock), channel.lock.state == FOLLOWING
        resting &= proven and not is_troubled(channel)
        none_held &= not held
        none_good &= not proven or channel.backup.saved_left > GOOD_LEFT
        all_lost &= not held or channel.monitor.absent_samples > 0
    finding = align(
        state.control, state.far, state.mics, played, resting and not awaited, none_held, none_good, all_lost
    )
    if finding == MOVED:
        for m in range(len(channels)):
            let_go(channels[m].lock)
    return finding != UNSEEN


@kernel
def _recall(state: Supervisor, m: int, shift: bool, expected: bool) -> bool:
    """Adopt the backup filter, if it fits at some gain and, with `shift`, at some delay nearby.

    `expected` says that the delay search has just found an awaited reply.
    """
    channel, far, mics, control = state.channels[m], state.far, state.mics, state.control
    backup, trial, reach = channel.backup, channel.backup.trial, channel.backup.trial.reach // 2 * shift
    begin_trial(backup, mics.now)
    first, last = max(0, int(far.delay) - reach), min(int(control.longest), int(far.delay) + reach)
    try_path(trial, far, mics, m, backup.window, first, last, SLOW_GAIN_RANGE)
    error = trial.plain_left * variance(span(mics, m, mics.now, backup.window))
    better = trial.plain_left < RECALL_LEFT and error < RECALL_GAIN * mean(channel.monitor.error_powers)
    # A held vowel matches itself a pitch period later, so a larger shift needs the echo to seem gone.
    near = abs(trial.delay - far.delay) < control.slack
    if better and (near or is_gone(channel)):
        adopt(state, m, trial.gain)
    elif expected and near:  # the search and the trial agree, though the reply may still be under the noise
        adopt(state, m, 1.0)
        confirm(state.registration, mics.now)
    else:
        return False
    move_to(state, trial.delay)
    return True


@kernel
def _must_restart(state: Supervisor, m: int, found: bool) -> bool:
    channel, control, replay, now = state.channels[m], state.control, state.replay, state.mics.now
    lock, monitor, level = channel.lock, channel.monitor, channel.filters.initial.level / START_MARGIN
    if not is_held(lock) and not found:
        return not level / RATIO_CHANGE <= replay.ratio <= level * RATIO_CHANGE
    if not is_held(lock):
        if control.search.hops * control.search.hop > LONG_SEARCH_S * state.rate:
            mark_change(replay, now - int(FINDING_S * state.rate))
        find(lock)
        return True
    if is_fresh(lock) and monitor.absent_samples == 0:
        return aligned_ratio(replay, state.far, state.mics, m) >= level * SETTLE_CHANGE
    if monitor.absent_samples >= GIVE_UP_S * state.rate:
        lose(lock)
        mark_change(replay, monitor.good_at - int(NOTICE_S * state.rate))
        start_over(control.search)
    elif lock.state != FOLLOWING and is_unconfirmed(control):
        let_go(lock)
        withdraw(control)
    return not is_held(lock)


@kernel
def _restart(state: Supervisor, m: int) -> None:
    channel, far, mics, replay = state.channels[m], state.far, state.mics, state.replay
    restart(channel.lock)
    start_afresh(channel.filters, aligned_ratio(replay, far, mics, m) if is_held(channel.lock) else replay.ratio)
    clear_suspicion(channel.monitor, mics.now)
    if channel.lock.fell:
        doubt(channel.guard)
    relearn(replay, far, mics, channel, m)


@kernel
def supervise(state: Supervisor) -> None:
    """Run once the newest block is in both histories, and before the filters see it."""
    channels, registration, now = state.channels, state.registration, state.mics.now
    shift = all_gone = not state.control.fixed  # the microphones share one delay, so all must want to move it
    for m in range(len(channels)):
        tick(channels[m].lock, now)
        shift &= is_troubled(channels[m])
        all_gone &= is_gone(channels[m])
    played = total_power(state.far.history, now, state.control.block)
    track_ratio(state.replay, played, state.mics)
    moved = relocate(state, all_gone)
    found = not moved and _seek(state, played)
    expected = found and registration.awaited
    if expected:
        end_wait(registration)
        shift = True
    state.learning = now >= state.cut_until and not (registration.awaited and leader(state) >= 0)
    for m in range(len(channels) if found or (state.learning and not moved) else 0):
        channel = channels[m]
        due = is_due(channel.backup, is_troubled(channel), now) or (found and not is_held(channel.lock))
        if channel.backup.saves and due and _recall(state, m, shift, expected):
            shift = False
        elif _must_restart(state, m, found) or is_owed(state.replay, m, now):
            _restart(state, m)
