"""Deciding what to do when the echo is found, moves or goes: set the delay, recall, or start again."""

from rtaec.dsp.channel import Channel, adopt_memory, clear_suspicion, filter_block, is_suspect
from rtaec.dsp.compiler import inlined, kernel
from rtaec.dsp.delay import DelaySearch, search_delay, start_over
from rtaec.dsp.far_end import FarEnd, advance, rewind
from rtaec.dsp.filters import START_MARGIN, restart
from rtaec.dsp.history import History, span
from rtaec.dsp.recall import fit
from rtaec.dsp.residual import be_cautious
from rtaec.dsp.state import State
from rtaec.dsp.vectors import TINY, mean, variance

LEAD_S = 0.004  # taps kept ahead of the echo's onset, for the ringing of converters and resamplers
MISPLACED_S = 0.03  # a filter moves to an onset this far behind its first tap,
GOOD_LEFT = 0.05  # unless it leaves less than this share of the microphone's power
LEAD_SHARE = 1 / 32  # but no more than this share of a short tail
CONFIRM_S = 1.0  # a filter that still fits is moved only if the search insists for this long
REPLAY_S = 1.0  # past that a restarted filter learns from at once
REPLAY_WORK = 3e7  # filter taps times blocks that may be replayed, per second of block: a tenth of its time
RATIO_MEMORY_S = 0.1  # the far end's power is held this long to meet its delayed echo
RATIO_CHANGE = 4.0  # until an echo is found, a change of the power ratio by this factor restarts
SETTLE_S = 0.5  # an echo is often found before its reverberation has built up; for this long afterwards
SETTLE_CHANGE = 1.5  # a rise of the ratio by this factor restarts
RECALL_EVERY_S = 0.09  # time between trials of the remembered filter
RECALL_GAIN = 0.5  # it is adopted if it leaves this share of the present error power,
RECALL_LEFT = 0.3  # and at most this share of the microphone's
GIVE_UP_S = 0.2  # an echo that has seemed absent for this long, and cannot be recalled, is learnt anew
LONG_SEARCH_S = 3.0  # an echo found later than this may be new, as when loudspeakers are plugged in,
FINDING_S = 0.25  # so only the time that finding one takes is replayed
UNCONFIRMED_S = 8.0  # an echo that is neither cancelled nor found again in this much far end was chance
CONFIRMATION_S = 0.4  # each finding earns this much of it: two onsets that coincide correlate only briefly
ACTIVE_SHARE = 0.01  # the far end counts within 20 dB of its recent peak
SEARCHING_S = 1.5  # for this long afterwards it is still suppressed, and the remembered filter is still tried
NOTICE_S = 0.03  # a change precedes the first suspicion by about this much


class Alignment(State):
    search: DelaySearch
    fixed: bool  # the user has set the delay
    longest: float  # the largest delay, samples
    tail: int
    lead: int
    block: int
    rate: int
    replay_blocks: int
    changed_at: int  # the sample number before which the past belongs to another echo path
    moving_since: int  # since when the search has wanted another delay; 0 if it does not
    recalled_at: int
    onset: float  # of the echo, in samples after the filter's first tap
    found: bool  # an echo has been found at some time
    late: float  # if the far end was last seen after its echo: by how many samples
    unconfirmed: int  # samples of far-end activity since the search last found the echo
    patience: float  # and how many are allowed
    far_peak: float
    far_power: float
    ratio_sum: float  # regression of the microphones' power on the far end's
    ratio_weight: float

    def __init__(self, loudspeakers: int, block: int, tail: int, rate: int, longest: int) -> None:
        self.search = DelaySearch(loudspeakers, rate, longest, tail // 4)
        self.longest, self.tail, self.block, self.rate = longest, tail, block, rate
        self.lead = round(min(LEAD_S * rate, LEAD_SHARE * tail))
        self.replay_blocks = max(
            1, min(round(REPLAY_S * rate / block), int(REPLAY_WORK * block / rate / tail / loudspeakers))
        )


@kernel
def _power_ratio(state: Alignment, far: History, mics: History) -> float:
    """Microphone over far-end power, as seen in the far end's loudest blocks."""
    played = heard = 0.0
    for b in range(len(far.samples)):
        played += variance(span(far, b, far.now, state.block))
    for m in range(len(mics.samples)):
        heard += variance(span(mics, m, mics.now, state.block)) / len(mics.samples)
    state.far_power = max(played, state.far_power * (1 - min(1.0, state.block / state.rate / RATIO_MEMORY_S)))
    state.far_power += TINY
    state.far_peak = max(played, state.far_peak * (1 - state.block / state.rate / UNCONFIRMED_S)) + TINY
    if played > ACTIVE_SHARE * state.far_peak:
        state.unconfirmed += state.block
    state.ratio_sum += heard * state.far_power
    state.ratio_weight += state.far_power**2
    return min(1e8, (state.ratio_sum + TINY**2) / state.ratio_weight)


@kernel
def _replayable(state: Alignment, now: int) -> int:
    """Blocks before the newest that belong to the present echo path."""
    return max(0, min(state.replay_blocks, (now - state.changed_at) // state.block - 1))


@kernel
def _aligned_ratio(state: Alignment, far: FarEnd, mics: History, m: int) -> float:
    """The same for one microphone over the past that is replayed, once the delay is known."""
    played, count = TINY, (_replayable(state, mics.now) + 1) * state.block
    for b in range(len(far.window)):
        played += variance(span(far.history, b, mics.now - int(far.delay), count))
    return min(1e8, variance(span(mics, m, mics.now, count)) / played)


@inlined
def _relearn(state: Alignment, far: FarEnd, mics: History, channel: Channel, m: int, ratio: float) -> None:
    """Restart one filter, and run it over the recent past up to the block before the newest."""
    blocks = _replayable(state, mics.now)
    restart(channel.filters, _aligned_ratio(state, far, mics, m) if channel.locked else ratio)
    clear_suspicion(channel, mics.now)
    if channel.proven:
        be_cautious(channel.suppressor.residual)
        channel.proven, channel.guard.left = False, 1.0
    rewind(far, mics.now - (blocks + 1) * state.block)
    for age in range(blocks, 0, -1):
        stop = mics.now - age * state.block
        advance(far, stop)
        filter_block(channel, far, span(mics, m, stop, state.block), stop, False)


@kernel
def _recall(state: Alignment, far: FarEnd, mics: History, channel: Channel, m: int, shift: bool) -> bool:
    memory = channel.memory
    if not memory.filled:
        return False
    fit(memory, channel.filters, far, mics, m, shift)
    heard = variance(span(mics, m, mics.now, memory.window))
    better = memory.left < RECALL_LEFT and memory.left * heard < RECALL_GAIN * mean(channel.error_powers)
    # A held vowel matches itself a pitch period later, so a larger shift needs the echo to seem gone.
    gone = channel.lost_samples > 0 or not channel.locked or mics.now < channel.searching_until
    plausible = gone or abs(memory.lag) < state.lead / 4
    if not (better and plausible and 0 <= far.delay + memory.lag <= state.longest):
        return False
    adopt_memory(channel, mics.now)
    if memory.lag != 0:
        far.delay += memory.lag
        rewind(far, mics.now - state.block)
        start_over(state.search)
    return True


@kernel
def _is_troubled(channel: Channel, now: int) -> bool:
    return is_suspect(channel) or not channel.locked or now < channel.searching_until


@kernel
def _follow_onset(state: Alignment, far: FarEnd, channels: list[Channel], now: int) -> bool:
    """Take the search's result. True if filters that are not locked should now start on it."""
    onset = state.search.onset
    state.late = max(0.0, -onset) if onset < -state.lead / 4 else 0.0
    if state.late > 0:
        return False
    outside = onset < far.delay - state.lead / 4 or onset > far.delay + state.tail / 3
    if state.fixed and outside:
        return False
    none_locked = none_good = all_troubled = True
    for m in range(len(channels)):
        none_locked &= not channels[m].locked
        none_good &= not channels[m].proven or channels[m].remembered_left > GOOD_LEFT
        all_troubled &= _is_troubled(channels[m], now)
    misplaced = (outside or onset > far.delay + MISPLACED_S * state.rate) and none_good
    moving = not state.fixed and (misplaced or (outside and all_troubled))
    if not moving or state.moving_since == 0:
        state.moving_since = now if moving else 0
    if moving and not all_troubled and now - state.moving_since < CONFIRM_S * state.rate:
        return False
    if moving or (none_locked and not state.fixed):
        state.moving_since = 0
        far.delay = float(int(min(state.longest, max(0.0, onset - state.lead))))
        for m in range(len(channels)):
            channels[m].locked = False
    state.onset, state.found, state.unconfirmed = onset - far.delay, True, 0
    state.patience = min(UNCONFIRMED_S * state.rate, state.patience + CONFIRMATION_S * state.rate)
    return True


@inlined
def align(state: Alignment, far: FarEnd, mics: History, channels: list[Channel]) -> None:
    """Run once the newest block is in both histories, and before the filters see it."""
    resting, all_troubled, now = True, True, mics.now
    for m in range(len(channels)):
        troubled = _is_troubled(channels[m], now)
        resting &= channels[m].proven and not troubled
        all_troubled &= troubled
    ratio = _power_ratio(state, far.history, mics)
    found = search_delay(state.search, far.history, mics, resting) and _follow_onset(state, far, channels, now)
    recall_due = now - state.recalled_at >= RECALL_EVERY_S * state.rate
    shift = all_troubled and not state.fixed  # the microphones share one delay
    for m in range(len(channels)):
        channel = channels[m]
        starting = found and not channel.locked
        if starting or (recall_due and _is_troubled(channel, now)):
            state.recalled_at = now
            if _recall(state, far, mics, channel, m, shift):
                if starting:
                    rewind(far, now - state.block)
                shift = False
                continue
        level = channel.filters.expectation.level / START_MARGIN
        if starting:
            if state.search.hops * state.search.hop > LONG_SEARCH_S * state.rate:
                state.changed_at = now - int(FINDING_S * state.rate)
            channel.locked, channel.settled_at = True, now + int(SETTLE_S * state.rate)
        elif channel.locked and now < channel.settled_at and channel.lost_samples == 0:
            if _aligned_ratio(state, far, mics, m) < level * SETTLE_CHANGE:
                continue
        elif channel.locked and channel.lost_samples >= GIVE_UP_S * state.rate:
            channel.locked, state.changed_at = False, channel.good_at - int(NOTICE_S * state.rate)
            channel.searching_until = now + int(SEARCHING_S * state.rate)
            start_over(state.search)
        elif channel.locked and not channel.proven and state.unconfirmed > state.patience:
            channel.locked, state.patience = False, 0.0
        elif channel.locked or level / RATIO_CHANGE <= ratio <= level * RATIO_CHANGE:
            continue
        _relearn(state, far, mics, channel, m, ratio)
