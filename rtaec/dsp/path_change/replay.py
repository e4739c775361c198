"""Running restarted filters over the recent past, and the power ratio that their P starts from."""

import numpy as np

from rtaec.dsp.delay.line import DelayLine, advance, rewind
from rtaec.dsp.maths.history import History, span, total_power
from rtaec.dsp.maths.peak import Peak, follow_peak
from rtaec.dsp.maths.vectors import TINY, variance
from rtaec.dsp.path_change.channel import Channel, filter_block
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Indices, State

REPLAY_S = 1.0  # past that a restarted filter learns from at once
REPLAY_WORK = 1.5e7  # filter taps times blocks that may be replayed, per second of block: about four usual blocks
SQUARE_FROM = 4  # loudspeakers beyond which the work on P, which grows with their square, is most of it
RATIO_MEMORY_S = 30.0  # of far end, over which the power ratio is taken
HOLD_S = 0.1  # the far end's power is held this long to meet its delayed echo
CLICK = 100.0  # a microphone that is this many times over its lasting peak has had a click
PAUSE_SHARE = 1e-4  # of the far end's peak power, under which it pauses
LARGEST_RATIO = 1e8  # 80 dB: beyond that the far end is silent, and P would leave float32's range


class Replay(State):
    block: int
    most_blocks: int
    changed_at: int  # the sample number before which the past belongs to another echo path
    replayed_at: int  # the block that last had a replay
    owed: Indices  # per microphone: whether it still waits for a block of its own
    far_power: float
    mic_peak: Peak
    ratio: float  # microphone over far-end power, as seen in the far end's loudest blocks
    ratio_sum: float  # that regression's numerator and denominator
    ratio_weight: float
    keep: float

    def __init__(self, loudspeakers: int, microphones: int, block: int, tail: int, rate: int) -> None:
        work = tail * loudspeakers * max(1.0, loudspeakers / SQUARE_FROM)
        affordable = int(REPLAY_WORK * block / rate / work)
        self.block, self.most_blocks = block, max(1, min(round(REPLAY_S * rate / block), affordable))
        self.mic_peak = Peak(block / rate, RATIO_MEMORY_S)
        self.owed = np.zeros(microphones, np.int64)
        self.keep = 1 - min(1.0, block / rate / HOLD_S)


@kernel
def track_ratio(replay: Replay, played: float, playing: bool, mics: History) -> None:
    """Call once per block."""
    heard = follow_peak(replay.mic_peak, total_power(mics, mics.now, replay.block) / len(mics.samples))
    kept = replay.mic_peak.keep if playing else 1.0
    replay.far_power = max(played, replay.keep * replay.far_power) + TINY
    replay.ratio_sum = kept * replay.ratio_sum + heard * replay.far_power
    replay.ratio_weight = kept * replay.ratio_weight + replay.far_power**2
    replay.ratio = min(LARGEST_RATIO, (replay.ratio_sum + TINY**2) / replay.ratio_weight)


@kernel
def mark_change(replay: Replay, at: int) -> None:
    replay.changed_at = max(replay.changed_at, at)


@kernel
def _replayable(replay: Replay, now: int) -> int:
    """Blocks before the newest that belong to the present echo path."""
    return max(0, min(replay.most_blocks, (now - replay.changed_at) // replay.block - 1))


@kernel
def aligned_ratio(replay: Replay, far: DelayLine, mics: History, m: int, far_peak: float) -> float:
    """The power ratio for one microphone over the past that is replayed, once the delay is known.

    A muted microphone and a pause of the far end tell nothing, and get the ratio of the last half minute.
    """
    count = (_replayable(replay, mics.now) + 1) * replay.block
    played = total_power(far.history, mics.now - int(far.delay), count) + TINY
    heard = min(variance(span(mics, m, mics.now, count)), CLICK * replay.mic_peak.power)
    if played < PAUSE_SHARE * far_peak + 2 * TINY or heard < TINY:
        return replay.ratio
    return min(LARGEST_RATIO, heard / played)


@kernel
def relearn(replay: Replay, far: DelayLine, mics: History, channel: Channel, m: int) -> None:
    """Leaves the filters and the far end's spectra at the block before the newest.

    A block has time for one replay, so further microphones are owed another restart in the next ones.
    """
    replay.owed[m] = replay.replayed_at == mics.now
    if replay.owed[m]:
        return
    blocks, replay.replayed_at = _replayable(replay, mics.now), mics.now
    rewind(far, mics.now - (blocks + 1) * replay.block)
    for age in range(blocks, 0, -1):
        stop = mics.now - age * replay.block
        advance(far, stop)
        filter_block(channel, far, span(mics, m, stop, replay.block), stop, False, True)


@kernel
def is_owed(replay: Replay, m: int, now: int) -> bool:
    return replay.owed[m] != 0 and replay.replayed_at != now


@kernel
def waive(replay: Replay, m: int) -> None:
    replay.owed[m] = 0
