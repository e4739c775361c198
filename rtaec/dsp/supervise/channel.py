"""One microphone's linear canceller, with all that the supervisor keeps about it."""

from rtaec.dsp.align.delay_line import DelayLine
from rtaec.dsp.kalman.output_guard import OutputGuard
from rtaec.dsp.kalman.pair import FilterPair, learn, measure_errors
from rtaec.dsp.maths.vectors import variance
from rtaec.dsp.subspace.bank_prior import BankPrior
from rtaec.dsp.supervise.backup_filter import BackupFilter, back_up
from rtaec.dsp.supervise.lock import FOLLOWING, Lock, is_held, is_shaken, prove
from rtaec.dsp.supervise.path_monitor import PathMonitor, check_block, check_fit, is_suspect, note_error
from rtaec.dsp.supervise.snapshots import Snapshots, set_aside
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array4, State, Vector

GOOD_RATIO = 0.25  # error over microphone power below which the filter is worth a backup
BACKUP_EVERY_S = 0.5  # time between backups; a filter changes little in less


class Channel(State):
    filters: FilterPair
    prior: list[BankPrior]  # none without a bank
    guard: OutputGuard
    lock: Lock
    monitor: PathMonitor
    backup: BackupFilter
    snapshots: list[Snapshots]  # none unless a bank is being learnt
    backup_every: int  # samples

    def __init__(self, filters: FilterPair, prior: list[BankPrior], learning: bool, block: int, rate: int) -> None:
        self.filters, self.prior, self.guard = filters, prior, OutputGuard(block, block / rate)
        self.lock, self.backup = Lock(rate), BackupFilter(filters, rate)
        self.monitor = PathMonitor(block, rate, self.backup.window)
        self.snapshots, self.backup_every = [Snapshots(filters)] if learning else [], round(BACKUP_EVERY_S * rate)

    def best_weights(self) -> Array4:
        weights = self.filters.steady.weights
        return self.prior[0].blended(weights) if self.prior and self.lock.held else weights


@kernel
def filter_block(channel: Channel, far: DelayLine, mic: Vector, stop: int, aided: bool, learning: bool) -> None:
    """Measure the errors of the block that ends at `stop`, and learn from them."""
    filters = channel.filters
    if (
        measure_errors(filters, far, mic, channel.prior[0].weights if aided else filters.steady.weights[:0])
        and learning
    ):
        learn(filters, far)
    note_error(channel.monitor, filters.steady_error, stop)


@kernel
def is_troubled(channel: Channel) -> bool:
    return is_suspect(channel.monitor) or not is_held(channel.lock) or is_shaken(channel.lock)


@kernel
def is_gone(channel: Channel) -> bool:
    return channel.monitor.absent_samples > 0 or not is_held(channel.lock) or is_shaken(channel.lock)


@kernel
def is_known(channel: Channel) -> bool:
    """Its path has been proven at some time."""
    return channel.backup.saves > 0 and channel.backup.saved_left < GOOD_RATIO


@kernel
def watch(channel: Channel, mic: Vector, judging: bool) -> None:
    """Check the filter's fit, and keep copies of it while it is good."""
    check_block(channel.monitor, channel.filters.powers)
    if not judging:
        return
    filters, lock, left = channel.filters, channel.lock, channel.guard.left
    check_fit(channel.monitor, filters.powers, lock.state == FOLLOWING, lock.now)
    if is_suspect(channel.monitor):
        return
    if len(channel.snapshots) and lock.state == FOLLOWING:
        set_aside(channel.snapshots[0], filters)
    due = not is_troubled(channel) and lock.now - channel.backup.saved_at >= channel.backup_every
    if due and left < GOOD_RATIO and variance(filters.steady_error) < GOOD_RATIO * variance(mic):
        back_up(channel.backup, filters, left, lock.now)
        prove(lock)
