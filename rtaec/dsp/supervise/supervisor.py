"""Deciding what to do when the echo is found, changes or goes: recall the backup filter, or start again."""

from rtaec.dsp.align.delay_control import MOVED, UNSEEN, DelayControl, align, is_unconfirmed, jump, withdraw
from rtaec.dsp.align.delay_line import DelayLine, rewind
from rtaec.dsp.align.delay_search import forget_frames, search_again_soon, start_over
from rtaec.dsp.align.position import move, step_towards
from rtaec.dsp.align.scout import PAST_S, Scout, hurry, scout_on
from rtaec.dsp.kalman.output_guard import doubt, is_cancelling
from rtaec.dsp.kalman.pair import START_MARGIN, start_afresh
from rtaec.dsp.maths.history import History, silence, span, total_power
from rtaec.dsp.maths.vectors import mean, variance
from rtaec.dsp.mic_delay import MicDelay, lengthen
from rtaec.dsp.supervise.backup_filter import back_up, begin_trial, is_due, restore
from rtaec.dsp.supervise.channel import GOOD_RATIO, Channel, is_troubled
from rtaec.dsp.supervise.lock import FOLLOWING, find, is_fresh, is_held, is_shaken, let_go, lose, recall, restart, tick
from rtaec.dsp.supervise.path_monitor import clear_suspicion, forget_errors
from rtaec.dsp.supervise.path_trial import try_path
from rtaec.dsp.supervise.registration import (
    SLOW_GAIN_RANGE,
    Registration,
    await_slip,
    confirm,
    end_wait,
    note_jolt,
    note_surprise,
    rest,
    settle,
    try_quickly,
    try_slowly,
)
from rtaec.dsp.supervise.replay import Replay, aligned_ratio, is_owed, mark_change, relearn, track_ratio, waive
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
JOLTABLE_LEFT = 0.15  # a filter that leaves more than this share is jolted all the time, and gets no quick trials
UNPROVEN_LEFT = 0.5  # the share that a filter is taken to leave if a reply comes before it is proven
YOUNG_AUDIBLE = 0.5  # a filter that is not proven yet is backed up after each block of which it explains this share
GRACE_S = 0.15  # quick trials get this long to find a reply before the delay search may start a filter on it
SCOUTED_DELAY_S = 0.1  # the position is moved to this far before an echo that the scout has found
LATE_SPARE_S = 0.01  # added to the microphone's delay beyond what a late far end needs, for drift


class Supervisor(State):
    """Times are in samples."""

    far: DelayLine
    mics: History
    mic_delay: MicDelay
    channels: list[Channel]
    control: DelayControl
    registration: Registration
    scout: Scout
    replay: Replay
    slipped: bool  # a hint has moved the position since the last block
    learning: bool  # the far end is known to be in step, so the filters may learn from this block and be judged by it
    cut_until: int  # playback was cut, and up to here the far end holds audio that may never sound
    searchable_at: int  # from here on the delay search hears an awaited reply, and not the one before it
    pending_delay: float  # that the next block is to move to, once the microphone has been delayed; else negative
    rate: int

    def __init__(
        self, far: DelayLine, mics: History, mic_delay: MicDelay, channels: list[Channel], control: DelayControl
    ) -> None:
        self.far, self.mics, self.mic_delay, self.channels, self.control = far, mics, mic_delay, channels, control
        self.rate, self.pending_delay, self.scout = control.rate, -1.0, Scout(control.rate)
        self.registration = Registration(channels[0].backup, int(control.longest), control.rate)
        self.replay = Replay(len(far.window), len(channels), control.block, control.tail, control.rate)


@kernel
def keep_paths(state: Supervisor) -> None:
    """Back up each filter that still fits, proven or not: its echo is about to move."""
    for m in range(len(state.channels)):
        channel = state.channels[m]
        if state.learning and not is_troubled(channel):
            left = channel.backup.saved_left if channel.lock.state == FOLLOWING else UNPROVEN_LEFT
            back_up(channel.backup, channel.filters, left, state.mics.now)


@kernel
def _is_known(channel: Channel) -> bool:
    """Its path has been proven at some time."""
    return channel.backup.saves > 0 and channel.backup.saved_left < GOOD_RATIO


@kernel
def _keep_young_path(channel: Channel) -> None:
    """A queued far end may slip again and again before a filter is proven, and each time it would start anew."""
    fitting = is_cancelling(channel.guard) and not (is_troubled(channel) or channel.monitor.jolted)
    if fitting and channel.filters.audible > YOUNG_AUDIBLE and not _is_known(channel):
        back_up(channel.backup, channel.filters, max(channel.guard.left, GOOD_RATIO), channel.backup.saved_at)


@kernel
def is_in_doubt(state: Supervisor) -> bool:
    """Whether the echo of a queued far end is being sought."""
    registration, history = state.registration, state.far.history
    lately = history.now < max(registration.jolted_at, registration.announced_at) + history.ahead
    return registration.awaited or (registration.adrift and lately and not registration.confirmations)


@kernel
def leader(state: Supervisor) -> int:
    """The microphone with the best backup filter, or -1."""
    best, least = -1, 2.0
    for m in range(len(state.channels)):
        backup = state.channels[m].backup
        if backup.saves and backup.saved_left < least:
            best, least = m, backup.saved_left
    return best


@kernel
def _adopt(state: Supervisor, m: int, gain: float) -> None:
    channel, now = state.channels[m], state.mics.now
    restore(channel.backup, channel.filters, gain, now)
    clear_suspicion(channel.monitor, now)
    forget_errors(channel.monitor)
    waive(state.replay, m)
    recall(channel.lock)


@kernel
def _move(state: Supervisor, delay: float) -> None:
    """A queued far end's position takes up the change, unless that is only a new reply's delay."""
    far, control = state.far, state.control
    if far.history.ahead and not (state.registration.awaited and 0 <= delay <= control.longest):
        step = step_towards(far.history, delay, far.delay, control.longest)
        move(far.history, step)
        forget_frames(control.search)
        delay, state.cut_until = delay + step, state.cut_until - step
    jump(control, far, min(control.longest, max(0.0, delay)))
    rewind(state.far, state.mics.now - state.control.block)


@kernel
def _take_slip(state: Supervisor) -> None:
    now, state.slipped = state.mics.now, False
    start_over(state.control.search)
    mark_change(state.replay, now)
    hurry(state.scout)
    if not state.control.fixed:
        await_slip(state.registration, now)
        state.searchable_at = now


@kernel
def _scout(state: Supervisor) -> None:
    """Move the position to an echo that no filter knows, where the delay search then finds it."""
    history, control, past = state.far.history, state.control, int(PAST_S * state.rate)
    if scout_on(state.scout, history, state.mics, int(control.longest), control.block):
        move(history, step_towards(history, state.scout.onset, SCOUTED_DELAY_S * state.rate, control.longest))
        rewind(state.far, history.now - control.block)
        search_again_soon(control.search, past)
        mark_change(state.replay, history.now - past)
        for m in range(len(state.channels)):
            let_go(state.channels[m].lock)


@kernel
def _register(state: Supervisor, all_gone: bool) -> bool:
    """Find a known path's new delay, for all microphones. True if they have moved to it."""
    registration, control, now, m = state.registration, state.control, state.mics.now, leader(state)
    if registration.awaited and now >= registration.quick_until:
        end_wait(registration)
    if m < 0 or control.fixed:
        return False
    channel, delay, queued = state.channels[m], state.pending_delay, state.far.history.ahead > 0
    good = channel.lock.state == FOLLOWING and channel.backup.saved_left < JOLTABLE_LEFT
    if channel.monitor.jolted and now < state.cut_until and not registration.awaited:
        silence(state.far.history, now, int(state.far.delay) + 3 * control.block)  # the cut has reached the loudspeaker
        rewind(state.far, now - control.block)
    elif channel.monitor.jolted and (is_held(channel.lock) if queued else good):
        note_jolt(registration, now)
    if queued and channel.monitor.surprised:
        note_surprise(registration, state.far)
    astray = queued and registration.adrift and not registration.awaited and not is_cancelling(channel.guard)
    if is_cancelling(channel.guard) and not is_troubled(channel) and now >= registration.quick_until:
        settle(registration)
    if not is_troubled(channel) and not astray:
        rest(registration)
    if delay < 0:
        found = try_quickly(registration, channel.backup, state.far, state.mics, m)
        if not found and ((astray and channel.monitor.audible) or (all_gone and control.playing)):
            found = try_slowly(registration, channel.backup, state.far, state.mics, m, control.block)
        if not found:
            return False
        delay = registration.delay
    if delay < -control.slack and not queued:
        added = int(LATE_SPARE_S * state.rate - delay)
        state.pending_delay = delay + added if lengthen(state.mic_delay, added) else -1.0
        return False
    state.pending_delay = -1.0
    for each in range(len(state.channels)):
        if state.channels[each].backup.saves:
            _adopt(state, each, registration.gain)
    _move(state, delay)
    return True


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
def _is_gone(channel: Channel) -> bool:
    return channel.monitor.absent_samples > 0 or not is_held(channel.lock) or is_shaken(channel.lock)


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
    if better and (near or _is_gone(channel)):
        _adopt(state, m, trial.gain)
    elif expected and near:  # the search and the trial agree, though the reply may still be under the noise
        _adopt(state, m, 1.0)
        confirm(state.registration, mics.now)
    else:
        return False
    _move(state, trial.delay)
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
    queued = unknown = state.far.history.ahead > 0
    audible = False
    for m in range(len(channels)):
        channel = channels[m]
        tick(channel.lock, now)
        shift &= is_troubled(channel)
        all_gone &= _is_gone(channel)
        unknown &= _is_gone(channel) or not (is_cancelling(channel.guard) or _is_known(channel))
        audible |= channel.monitor.audible
        if queued and state.learning:
            _keep_young_path(channel)
    played = total_power(state.far.history, now, state.control.block)
    track_ratio(state.replay, played, state.mics)
    if state.far.history.revised:
        rewind(state.far, now - state.control.block)
        forget_frames(state.control.search)
    if state.slipped:
        _take_slip(state)
    moved = _register(state, all_gone)
    if not unknown:
        hurry(state.scout)
    elif audible and not moved:
        _scout(state)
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
