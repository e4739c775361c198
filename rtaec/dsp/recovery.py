"""Deciding what to do when the echo is found, changes or goes: recall the last good filter, or start again."""

from rtaec.dsp.alignment import Alignment, align
from rtaec.dsp.channel import Channel, adopt_memory, is_troubled
from rtaec.dsp.compiler import inlined, kernel
from rtaec.dsp.delay import start_over
from rtaec.dsp.far_end import FarEnd, rewind
from rtaec.dsp.filters import START_MARGIN
from rtaec.dsp.history import History, span
from rtaec.dsp.recall import fit
from rtaec.dsp.replay import Replay, aligned_ratio, relearn, running_ratio, total_power
from rtaec.dsp.vectors import mean, variance

RECALL_EVERY_S = 0.09  # time between trials of the remembered filter
RECALL_GAIN = 0.35  # it is adopted if it leaves this share of the present error power,
RECALL_LEFT = 0.3  # and at most this share of the microphone's
REFINING_S = 0.4  # trials go on for this long, because the first window straddles the change
RATIO_CHANGE = 4.0  # until an echo is found, a change of the power ratio by this factor restarts
LONG_SEARCH_S = 3.0  # an echo found later than this may be new, as when loudspeakers are plugged in,
FINDING_S = 0.25  # so only the time that finding one takes is replayed
SETTLE_S = 0.5  # an echo is often found before its reverberation has built up; for this long afterwards
SETTLE_CHANGE = 1.5  # a rise of the ratio by this factor restarts
GIVE_UP_S = 0.3  # an echo that has seemed absent for this long, and cannot be recalled, is learnt anew
SEARCHING_S = 1.5  # for this long afterwards it is still suppressed, and the remembered filter is still tried
NOTICE_S = 0.03  # a change precedes the first suspicion by about this much


@kernel
def _recall(state: Alignment, far: FarEnd, mics: History, channel: Channel, m: int, shift: bool) -> bool:
    memory = channel.memory
    memory.tried_at = mics.now
    fit(memory, channel.filters, far, mics, m, shift)
    heard = variance(span(mics, m, mics.now, memory.window))
    better = memory.left < RECALL_LEFT and memory.left * heard < RECALL_GAIN * mean(channel.error_powers)
    # A held vowel matches itself a pitch period later, so a larger shift needs the echo to seem gone.
    gone = channel.lost_samples > 0 or not channel.locked or mics.now < channel.searching_until
    if not (better and (gone or abs(memory.lag) < state.slack) and 0 <= far.delay + memory.lag <= state.longest):
        return False
    adopt_memory(channel, mics.now)
    state.young_until = 0
    memory.refining_until = mics.now + int(REFINING_S * state.rate)
    far.delay += memory.lag
    rewind(far, mics.now - state.block)
    if memory.lag != 0:
        start_over(state.search)
    return True


@kernel
def _must_restart(
    state: Alignment, replay: Replay, far: FarEnd, mics: History, channel: Channel, m: int, found: bool, ratio: float
) -> bool:
    """Move a channel between searching and locked."""
    now, level = mics.now, channel.filters.expectation.level / START_MARGIN
    if not channel.locked and not found:
        return not level / RATIO_CHANGE <= ratio <= level * RATIO_CHANGE
    if not channel.locked:
        if state.search.hops * state.search.hop > LONG_SEARCH_S * state.rate:
            replay.changed_at = now - int(FINDING_S * state.rate)
        channel.locked, channel.settled_at = True, now + int(SETTLE_S * state.rate)
        return True
    if now < channel.settled_at and channel.lost_samples == 0:
        return aligned_ratio(replay, far, mics, m) >= level * SETTLE_CHANGE
    if channel.lost_samples >= GIVE_UP_S * state.rate:
        channel.locked, channel.searching_until = False, now + int(SEARCHING_S * state.rate)
        replay.changed_at = channel.good_at - int(NOTICE_S * state.rate)
        start_over(state.search)
    elif not channel.proven and state.unconfirmed > state.patience:
        channel.locked, state.patience = False, 0.0
    return not channel.locked


@inlined
def recover(state: Alignment, replay: Replay, far: FarEnd, mics: History, channels: list[Channel]) -> None:
    """Run once the newest block is in both histories, and before the filters see it."""
    now, all_troubled = mics.now, True
    for m in range(len(channels)):
        all_troubled &= is_troubled(channels[m], now)
    played = total_power(far.history, now, state.block)
    ratio, found = running_ratio(replay, played, mics), align(state, far, mics, channels, played)
    shift = all_troubled and not state.fixed  # the microphones share one delay
    for m in range(len(channels)):
        channel = channels[m]
        wanted = is_troubled(channel, now) or now < channel.memory.refining_until
        due = wanted and now - channel.memory.tried_at >= RECALL_EVERY_S * state.rate
        trying = channel.memory.filled and (due or (found and not channel.locked))
        if trying and _recall(state, far, mics, channel, m, shift):
            shift = False
        elif _must_restart(state, replay, far, mics, channel, m, found, ratio):
            relearn(replay, far, mics, channel, m, ratio)
