"""What a canceller has learnt of the echo, for another with the same settings that starts on the same signals."""

from rtaec.dsp.default import DefaultCanceller
from rtaec.dsp.delay.tracker import start_at
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.path_change.backup import BackupFilter, back_up, restore
from rtaec.dsp.path_change.channel import Channel
from rtaec.dsp.path_change.lock import FOLLOWING, SEARCHING, inherit, is_held
from rtaec.jit.kernels import entry
from rtaec.jit.state import State, Vector

BEFORE_START = 1  # a sample number within the first block; a backup that is made at 0 would count as none


class LearntFilter(State):
    backup: BackupFilter
    least_power: Vector  # the agile filter's
    lock: int  # its state; SEARCHING if it held no echo

    def __init__(self, channel: Channel) -> None:
        self.backup = BackupFilter(channel.filters, channel.backup.path.microphone)
        self.least_power, self.lock = channel.filters.agile.least_power.copy(), SEARCHING


class Learnt(State):
    """A copy, so the canceller may go on."""

    filters: list[LearntFilter]  # per microphone
    delay: float  # samples, as it was at the start if the drift has been steady
    onset: float  # samples after the first tap
    drift: float  # samples per sample

    def __init__(self, canceller: DefaultCanceller) -> None:
        self.filters, self.onset = [LearntFilter(channel) for channel in canceller.channels], canceller.tracker.onset
        self.drift = canceller.far.drift
        self.delay = canceller.far.delay - self.drift * canceller.mics.now
        _copy_filters(canceller, self)


@entry
def _copy_filters(canceller: DefaultCanceller, learnt: Learnt) -> None:
    for m in range(len(learnt.filters)):
        channel, kept = canceller.channels[m], learnt.filters[m]
        if is_held(channel.lock):
            back_up(kept.backup, channel.filters, channel.backup.path.residual, False, BEFORE_START)
            kept.lock = channel.lock.state


@entry
def start_with(canceller: DefaultCanceller, learnt: Learnt) -> None:
    """Before the first block. Only filters, delay and drift are set: no past, no level and no count."""
    start_at(canceller.tracker, learnt.delay, learnt.onset, learnt.drift)
    for m in range(len(learnt.filters)):
        channel, kept = canceller.channels[m], learnt.filters[m]
        if kept.lock != SEARCHING:
            restore(kept.backup, channel.filters, 1.0, 0)
            copy(kept.least_power, channel.filters.agile.least_power)
            inherit(channel.lock, kept.lock)
        if kept.lock == FOLLOWING:
            back_up(channel.backup, channel.filters, kept.backup.path.residual, True, BEFORE_START)
