"""Following an echo that has moved in time: by the delay, the microphone's delay, or a queued far end's position."""

from rtaec.dsp.align.delay_control import jump
from rtaec.dsp.align.delay_line import rewind
from rtaec.dsp.align.delay_search import forget_frames, search_again_soon, start_over
from rtaec.dsp.align.position import move, step_towards
from rtaec.dsp.align.scout import PAST_S, hurry, scout_on
from rtaec.dsp.kalman.output_guard import is_cancelling
from rtaec.dsp.maths.history import silence, span
from rtaec.dsp.maths.vectors import variance
from rtaec.dsp.mic_delay import lengthen
from rtaec.dsp.supervise.backup_filter import back_up, restore
from rtaec.dsp.supervise.channel import GOOD_RATIO, Channel, is_gone, is_known, is_troubled
from rtaec.dsp.supervise.lock import FOLLOWING, is_held, let_go, recall
from rtaec.dsp.supervise.path_monitor import clear_suspicion, forget_errors
from rtaec.dsp.supervise.registration import (
    await_slip,
    end_wait,
    note_jolt,
    note_surprise,
    rest,
    settle,
    try_quickly,
    try_slowly,
)
from rtaec.dsp.supervise.replay import mark_change, waive
from rtaec.dsp.supervise.state import Supervisor, leader
from rtaec.jit.kernels import kernel

JOLTABLE_LEFT = 0.15  # a filter that leaves more than this share is jolted all the time, and gets no quick trials
UNPROVEN_LEFT = 0.5  # the share that a filter is taken to leave if a reply comes before it is proven
YOUNG_AUDIBLE = 0.5  # a filter that is not proven yet is backed up after each block of which it explains this share
SILENT = 2.0  # a block under this many times the floor's power is not worth a quick trial
SCOUTED_DELAY_S = 0.1  # the position is moved to this far before an echo that the scout has found
LATE_SPARE_S = 0.01  # added to the microphone's delay beyond what a late far end needs, for drift


@kernel
def keep_paths(state: Supervisor) -> None:
    """Back up each filter that still fits, proven or not: its echo is about to move."""
    for m in range(len(state.channels)):
        channel = state.channels[m]
        if state.learning and not is_troubled(channel):
            left = channel.backup.saved_left if channel.lock.state == FOLLOWING else UNPROVEN_LEFT
            back_up(channel.backup, channel.filters, left, state.mics.now)


@kernel
def _keep_young_path(channel: Channel) -> None:
    """A queued far end may slip again and again before a filter is proven, and each time it would start anew."""
    fitting = is_cancelling(channel.guard) and not (is_troubled(channel) or channel.monitor.jolted)
    if fitting and channel.filters.audible > YOUNG_AUDIBLE and not is_known(channel):
        back_up(channel.backup, channel.filters, max(channel.guard.left, GOOD_RATIO), channel.backup.saved_at)


@kernel
def is_in_doubt(state: Supervisor) -> bool:
    """Whether the echo of a queued far end is being sought."""
    registration, history = state.registration, state.far.history
    lately = history.now < max(registration.jolted_at, registration.announced_at) + history.ahead
    return registration.awaited or (registration.adrift and lately and not registration.confirmations)


@kernel
def adopt(state: Supervisor, m: int, gain: float) -> None:
    channel, now = state.channels[m], state.mics.now
    restore(channel.backup, channel.filters, gain, now)
    clear_suspicion(channel.monitor, now)
    forget_errors(channel.monitor)
    waive(state.replay, m)
    recall(channel.lock)


@kernel
def move_to(state: Supervisor, delay: float) -> None:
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
        silent = queued and variance(span(state.mics, m, now, control.block)) < SILENT * channel.monitor.floor
        found = not silent and try_quickly(registration, channel.backup, state.far, state.mics, m)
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
            adopt(state, each, registration.gain)
    move_to(state, delay)
    return True


@kernel
def relocate(state: Supervisor, all_gone: bool) -> bool:
    """Call once per block. True if the filters have moved to a known path's new place."""
    history, channels = state.far.history, state.channels
    if history.revised:
        rewind(state.far, history.now - state.control.block)
        forget_frames(state.control.search)
    if state.slipped:
        _take_slip(state)
    unknown, audible = history.ahead > 0 and not state.control.fixed, False
    for m in range(len(channels) if unknown else 0):
        channel = channels[m]
        unknown &= is_gone(channel) or not (is_cancelling(channel.guard) or is_known(channel))
        audible |= channel.monitor.audible
        if state.learning:
            _keep_young_path(channel)
    moved = _register(state, all_gone)
    if not unknown:
        hurry(state.scout)
    elif audible and not moved:
        _scout(state)
    return moved
