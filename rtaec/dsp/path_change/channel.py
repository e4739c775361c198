"""One microphone's linear canceller, with all that the supervisor keeps about it."""

from rtaec.dsp.delay.line import DelayLine
from rtaec.dsp.delay.states import ECHO_GONE, FITS, GAIN_OFF, NO_ECHO
from rtaec.dsp.kalman.output_guard import OutputGuard, is_cancelling
from rtaec.dsp.kalman.pair import FilterPair, learn, measure_errors
from rtaec.dsp.maths.vectors import variance
from rtaec.dsp.path_change.backup import BackupFilter, back_up
from rtaec.dsp.path_change.lock import FOLLOWING, Lock, is_held, prove, was_lost
from rtaec.dsp.path_change.monitor import PathMonitor, check_block, check_fit, is_suspect, note_error
from rtaec.dsp.path_change.snapshots import Snapshots, set_aside
from rtaec.dsp.path_change.trial import Trial, note_fit
from rtaec.dsp.subspace.bank_prior import BankPrior
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array4, State, Vector

GOOD_RATIO = 0.25  # error over microphone power below which the filter is worth a backup
UNPROVEN_SHARE = 0.5  # of a block, which a filter that is not that good yet must explain to be kept meanwhile
BACKUP_EVERY_S = 0.5  # time between backups; a filter changes little in less


class Channel(State):
    filters: FilterPair
    prior: list[BankPrior]  # none without a bank
    guard: OutputGuard
    lock: Lock
    monitor: PathMonitor
    backup: BackupFilter
    trial: Trial
    snapshots: list[Snapshots]  # none unless a bank is being learnt
    backup_every: int  # samples

    def __init__(self, microphone: int, filters: FilterPair, prior: list[BankPrior], learning: bool, rate: int) -> None:
        block = len(filters.steady_error)
        self.filters, self.prior, self.guard = filters, prior, OutputGuard(block, block / rate)
        self.lock, self.backup = Lock(rate), BackupFilter(filters, microphone)
        self.monitor = PathMonitor(block, rate)
        self.trial = Trial(filters, self.monitor, rate)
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
def fit_of(channel: Channel) -> int:
    if not is_held(channel.lock):
        return NO_ECHO
    if channel.monitor.absent_samples > 0 or was_lost(channel.lock):
        return ECHO_GONE
    return GAIN_OFF if is_suspect(channel.monitor) else FITS


@kernel
def watch(channel: Channel, mic: Vector, aligned: bool, slipping: bool) -> None:
    """Check the filter's fit, and keep copies of it while it is good.

    A far end that may be `slipping` may do so again and again before a filter is proven, so there any is kept.
    """
    filters, lock, backup, residual = channel.filters, channel.lock, channel.backup, channel.guard.residual
    check_block(channel.monitor, filters.powers)
    if not aligned:
        return
    check_fit(channel.monitor, filters.powers, lock.state == FOLLOWING, lock.now)
    if lock.state == FOLLOWING:
        note_fit(channel.trial, channel.monitor, residual, filters.audible, lock.now)
    if fit_of(channel) != FITS:
        return
    if len(channel.snapshots) and lock.state == FOLLOWING:
        set_aside(channel.snapshots[0], filters)
    promising = is_cancelling(channel.guard) and filters.audible > UNPROVEN_SHARE
    due = lock.now - backup.saved_at >= channel.backup_every
    if due and residual < GOOD_RATIO and variance(filters.steady_error) < GOOD_RATIO * variance(mic):
        back_up(backup, filters, residual, True, lock.now)
        prove(lock)
    elif slipping and not backup.path.proven and promising and not channel.monitor.echo_missing:
        back_up(backup, filters, max(residual, GOOD_RATIO), False, lock.now)
