"""Deciding what to do when the echo is found, changes or goes: recall the backup filter, or start again."""

from rtaec.dsp.align.delay_control import MOVED, UNSEEN, DelayControl, align, is_unconfirmed, jump, withdraw
from rtaec.dsp.align.delay_line import DelayLine, rewind
from rtaec.dsp.align.delay_search import start_over
from rtaec.dsp.kalman.output_guard import doubt
from rtaec.dsp.kalman.pair import START_MARGIN, start_afresh
from rtaec.dsp.maths.history import History, span, total_power
from rtaec.dsp.maths.vectors import mean, variance
from rtaec.dsp.supervise.backup_filter import fit, is_due, restore
from rtaec.dsp.supervise.channel import Channel, is_troubled
from rtaec.dsp.supervise.lock import FOLLOWING, find, is_fresh, is_held, is_shaken, let_go, lose, recall, restart, tick
from rtaec.dsp.supervise.path_monitor import clear_suspicion, forget_errors
from rtaec.dsp.supervise.replay import Replay, aligned_ratio, mark_change, relearn, track_ratio
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

RECALL_GAIN = 0.35  # the backup filter is adopted if it leaves less than this share of the present error's power
RECALL_LEFT = 0.3  # and less than this share of the microphone's
RATIO_CHANGE = 4.0  # until an echo is found, a change of the power ratio by this factor restarts
LONG_SEARCH_S = 3.0  # an echo found later than this may be new, as when loudspeakers are plugged in
FINDING_S = 0.25  # the time that finding an echo takes, and all that is replayed of a new one
SETTLE_CHANGE = 1.5  # while the lock is fresh, a rise of the power ratio by this factor restarts
GIVE_UP_S = 0.3  # an echo that has seemed absent for this long, and cannot be recalled, is learnt anew
NOTICE_S = 0.03  # a change precedes the first suspicion by about this much
GOOD_LEFT = 0.05  # a filter that leaves less than this share of the microphone's power is not moved lightly


class Supervisor(State):
    far: DelayLine
    mics: History
    channels: list[Channel]
    control: DelayControl
    replay: Replay
    rate: int

    def __init__(self, far: DelayLine, mics: History, channels: list[Channel], control: DelayControl) -> None:
        self.far, self.mics, self.channels, self.control, self.rate = far, mics, channels, control, control.rate
        self.replay = Replay(len(far.window), control.block, control.tail, control.rate)


@kernel
def _seek(state: Supervisor, played: float) -> bool:
    """Search for the delay. True if filters that hold no echo should now start at it."""
    channels = state.channels
    resting = none_held = none_good = all_lost = True
    for m in range(len(channels)):
        channel = channels[m]
        held, proven = is_held(channel.lock), channel.lock.state == FOLLOWING
        resting &= proven and not is_troubled(channel)
        none_held &= not held
        none_good &= not proven or channel.backup.saved_left > GOOD_LEFT
        all_lost &= not held or channel.monitor.absent_samples > 0
    finding = align(state.control, state.far, state.mics, played, resting, none_held, none_good, all_lost)
    if finding == MOVED:
        for m in range(len(channels)):
            let_go(channels[m].lock)
    return finding != UNSEEN


@kernel
def _recall(state: Supervisor, m: int, shift: bool) -> bool:
    """Adopt the backup filter, if it fits at some gain and, with `shift`, at some delay."""
    channel, far, mics, control = state.channels[m], state.far, state.mics, state.control
    backup, monitor, lock = channel.backup, channel.monitor, channel.lock
    fit(backup, far, mics, m, shift)
    heard = variance(span(mics, m, mics.now, backup.window))
    better = backup.left < RECALL_LEFT and backup.left * heard < RECALL_GAIN * mean(monitor.error_powers)
    # A held vowel matches itself a pitch period later, so a larger shift needs the echo to seem gone.
    gone = monitor.absent_samples > 0 or not is_held(lock) or is_shaken(lock)
    if not (better and (gone or abs(backup.lag) < control.slack) and 0 <= far.delay + backup.lag <= control.longest):
        return False
    restore(backup, channel.filters, mics.now)
    clear_suspicion(monitor, mics.now)
    forget_errors(monitor)
    recall(lock)
    jump(control, far, backup.lag)
    rewind(far, mics.now - control.block)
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
    channels, now = state.channels, state.mics.now
    shift = not state.control.fixed  # the microphones share one delay, so all of them must want to move it
    for m in range(len(channels)):
        tick(channels[m].lock, now)
        shift &= is_troubled(channels[m])
    played = total_power(state.far.history, now, state.control.block)
    track_ratio(state.replay, played, state.mics)
    found = _seek(state, played)
    for m in range(len(channels)):
        channel = channels[m]
        due = is_due(channel.backup, is_troubled(channel), now) or (found and not is_held(channel.lock))
        if channel.backup.filled and due and _recall(state, m, shift):
            shift = False
        elif _must_restart(state, m, found):
            _restart(state, m)
