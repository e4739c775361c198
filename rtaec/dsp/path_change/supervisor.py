"""Between the delay tracker and the filters: it reports their fit, and restores or restarts them on its events."""

from rtaec.dsp.delay.path_match import KnownPath
from rtaec.dsp.delay.states import (
    DELAY_CHANGED,
    ECHO_SEEN,
    FALSE_ALARM,
    HOLD_UNDONE,
    NO_ECHO,
    PATH_MATCHED,
    FilterStatus,
    Tracker,
)
from rtaec.dsp.delay.tracker import is_aligned, note_echo_lost, track
from rtaec.dsp.kalman.output_guard import is_cancelling
from rtaec.dsp.kalman.pair import START_MARGIN, start_afresh
from rtaec.dsp.maths.history import span
from rtaec.dsp.maths.vectors import mean, variance
from rtaec.dsp.path_change.backup import discard, restore
from rtaec.dsp.path_change.channel import Channel, fit_of
from rtaec.dsp.path_change.lock import FOLLOWING, find, is_fresh, is_held, let_go, lose, regain, restart, tick
from rtaec.dsp.path_change.monitor import clear_suspicion, forget_errors
from rtaec.dsp.path_change.replay import Replay, aligned_ratio, is_owed, mark_change, relearn, track_ratio, waive
from rtaec.dsp.path_change.trial import begin_trial, call_off, end_trial, is_trial_due
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

RATIO_CHANGE = 4.0  # until an echo is found, a change of the power ratio by this factor restarts
SETTLE_CHANGE = 1.5  # while the lock is fresh, a rise of the power ratio by this factor restarts
GIVE_UP_S = 0.3  # an echo that has seemed absent for this long, and matches nowhere, is learnt anew
WELL = 0.05  # of the microphone's power: a filter that leaves less has no loudspeaker outside it that matters
NOTICE_S = 0.03  # a change precedes the first suspicion by about this much


class Supervisor(State):
    aligned: bool  # the result: the filters may learn from this block, and be judged by it
    tracker: Tracker
    channels: list[Channel]
    status: FilterStatus
    replay: Replay

    def __init__(self, tracker: Tracker, channels: list[Channel]) -> None:
        self.tracker, self.channels, self.status = tracker, channels, FilterStatus()
        self.replay = Replay(len(tracker.far.window), len(channels), tracker.block, tracker.tail, tracker.rate)


@kernel
def _report(state: Supervisor) -> KnownPath:
    """Fill `status`, and return the best path. The microphones share one delay, so one that fits holds it in place."""
    status, leader, least = state.status, state.channels[0], 3.0
    status.fit, status.residual = NO_ECHO, 1.0
    status.cancelling = status.cancelling_well = status.proven = False
    for m in range(len(state.channels)):
        channel, path = state.channels[m], state.channels[m].backup.path
        status.fit = max(status.fit, fit_of(channel))
        status.cancelling |= is_cancelling(channel.guard)
        status.cancelling_well |= channel.guard.residual < WELL
        if channel.lock.state == FOLLOWING:
            status.proven = True
            status.residual = min(status.residual, path.residual)
        rank = (path.residual if path.version else 1.0) + (channel.filters.whole_blocks == 0)  # a muted one comes last
        if rank < least:
            leader, least = channel, rank
    monitor = leader.monitor
    status.echo_missing, status.new_sound = monitor.echo_missing, monitor.new_sound
    status.error_power, status.noise_floor = mean(monitor.error_powers), monitor.floor
    return leader.backup.path


@kernel
def _restore_backup(state: Supervisor, m: int) -> None:
    channel, now = state.channels[m], state.tracker.mics.now
    restore(channel.backup, channel.filters, state.tracker.gain, now)
    if state.tracker.sure:
        call_off(channel.trial)
    clear_suspicion(channel.monitor, now)
    forget_errors(channel.monitor)
    waive(state.replay, m)
    regain(channel.lock)


@kernel
def _must_restart(state: Supervisor, m: int, event: int) -> bool:
    channel, tracker, replay = state.channels[m], state.tracker, state.replay
    lock, monitor, level = channel.lock, channel.monitor, channel.filters.initial.level / START_MARGIN
    if event in (DELAY_CHANGED, PATH_MATCHED) or (event == ECHO_SEEN and not is_held(lock)):
        let_go(lock)
        find(lock)
        return True
    if event == HOLD_UNDONE:
        let_go(lock)
        if not tracker.hold.certain:
            discard(channel.backup)
        return True
    if not is_held(lock):
        return not level / RATIO_CHANGE <= replay.ratio <= level * RATIO_CHANGE
    if is_fresh(lock) and monitor.absent_samples == 0:
        return aligned_ratio(replay, tracker.far, tracker.mics, m, tracker.far_peak.power) >= level * SETTLE_CHANGE
    if monitor.absent_samples >= GIVE_UP_S * tracker.rate:
        lose(lock)
        mark_change(replay, monitor.good_at - int(NOTICE_S * tracker.rate))
        note_echo_lost(tracker)
    elif event == FALSE_ALARM:
        let_go(lock)
    return not is_held(lock)


@kernel
def _learn_afresh(state: Supervisor, m: int) -> None:
    channel, far, mics, replay = state.channels[m], state.tracker.far, state.tracker.mics, state.replay
    held, peak = is_held(channel.lock), state.tracker.far_peak.power
    start_afresh(channel.filters, aligned_ratio(replay, far, mics, m, peak) if held else replay.ratio)
    relearn(replay, far, mics, channel, m)


@kernel
def _note_restart(channel: Channel, now: int) -> None:
    restart(channel.lock)
    clear_suspicion(channel.monitor, now)
    call_off(channel.trial)


@kernel
def _try_fresh_filter(state: Supervisor, m: int) -> None:
    channel, now = state.channels[m], state.tracker.mics.now
    mark_change(state.replay, channel.trial.changed_at)
    begin_trial(channel.trial, channel.filters, channel.monitor)
    _learn_afresh(state, m)
    block = state.tracker.block
    heard = variance(span(state.tracker.mics, m, now - block, len(channel.monitor.error_powers) * block))
    if end_trial(channel.trial, channel.filters, channel.monitor, heard, now):
        _note_restart(channel, now)


@kernel
def supervise(state: Supervisor) -> None:
    """Run once the newest block is in both histories, and before the filters see it."""
    tracker, channels, now = state.tracker, state.channels, state.tracker.mics.now
    for m in range(len(channels)):
        tick(channels[m].lock, now)
    path = _report(state)
    event = track(tracker, state.status, path)
    track_ratio(state.replay, tracker.far_power, tracker.playing, tracker.mics)
    state.aligned = is_aligned(tracker, path)
    mark_change(state.replay, tracker.changed_at)
    for m in range(len(channels) if state.aligned or event in (DELAY_CHANGED, PATH_MATCHED) else 0):
        if event == PATH_MATCHED and channels[m].backup.path.version:
            _restore_backup(state, m)
        elif _must_restart(state, m, event) or is_owed(state.replay, m, now):
            _learn_afresh(state, m)
            _note_restart(channels[m], now)
        elif is_trial_due(channels[m].trial) and state.replay.replayed_at != now:
            _try_fresh_filter(state, m)
