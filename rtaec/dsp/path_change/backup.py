"""A copy of the last good filter. At a new delay and gain, it recovers from volume steps, mutes and jumps."""

from rtaec.dsp.delay.path_match import KnownPath
from rtaec.dsp.kalman.pair import FilterPair, take_over
from rtaec.dsp.maths.vectors import copy
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array4, Matrix, State, zeros


class BackupFilter(State):
    path: KnownPath
    uncertainty: Array4
    prior: Matrix  # the filters' P0
    level: float  # and its scale
    saved_at: int  # a sample number

    def __init__(self, filters: FilterPair, microphone: int) -> None:
        self.path = KnownPath(filters.steady.weights.shape, microphone)
        self.uncertainty, self.prior = zeros(*filters.steady.uncertainty.shape), zeros(*filters.initial.prior.shape)


@kernel
def back_up(backup: BackupFilter, filters: FilterPair, residual: float, proven: bool, now: int) -> None:
    path = backup.path
    copy(filters.steady.weights, path.weights)
    copy(filters.steady.uncertainty, backup.uncertainty)
    copy(filters.initial.prior, backup.prior)
    backup.level, path.residual, path.proven = filters.initial.level, residual, proven
    path.version = now + path.microphone  # a block outnumbers the microphones
    if proven:
        backup.saved_at = now


@kernel
def restore(backup: BackupFilter, filters: FilterPair, gain: float, now: int) -> None:
    """For an echo `gain` times as loud, which the copy then has too."""
    take_over(filters, backup.path.weights, backup.uncertainty, backup.prior, backup.level, gain)
    if gain != 1:
        back_up(backup, filters, backup.path.residual, backup.path.proven, now)
    backup.saved_at = now


@kernel
def discard(backup: BackupFilter) -> None:
    backup.path.version, backup.path.proven = 0, False
