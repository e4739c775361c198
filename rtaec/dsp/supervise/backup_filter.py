"""A copy of the last good filter. Fitted with a new delay and gain, it recovers from volume steps, mutes and jumps."""

from rtaec.dsp.kalman.pair import FilterPair, take_over
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.supervise.path_trial import LONG_WINDOW_S, PathTrial, set_path
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array4, Matrix, State, zeros

NEAR_S = 0.06  # the largest jump that its own trial finds; the registration has one that finds any
TRY_EVERY_S = 0.09  # time between trials: each costs several long FFTs
REFINING_S = 0.4  # trials go on for this long after a success, because the first window straddles the change


class BackupFilter(State):
    weights: Array4
    uncertainty: Array4
    start: Matrix  # the filters' P0
    level: float  # and its scale
    saves: int  # so far
    saved_left: float  # the error's share of the microphone's power when it was saved
    saved_at: int  # sample numbers
    tried_at: int
    refining_until: int
    trial: PathTrial
    window: int  # samples
    rate: int

    def __init__(self, filters: FilterPair, rate: int) -> None:
        steady = filters.steady
        self.weights, self.uncertainty, self.start = (
            zeros(*array.shape) for array in (steady.weights, steady.uncertainty, filters.initial.prior)
        )
        self.trial = PathTrial(self.weights.shape, rate, 2 * round(NEAR_S * rate))
        self.window, self.rate = round(LONG_WINDOW_S * rate), rate


@kernel
def back_up(backup: BackupFilter, filters: FilterPair, left: float, now: int) -> None:
    copy(filters.steady.weights, backup.weights)
    copy(filters.steady.uncertainty, backup.uncertainty)
    copy(filters.initial.prior, backup.start)
    backup.level, backup.saves, backup.saved_at, backup.saved_left = filters.initial.level, backup.saves + 1, now, left


@kernel
def restore(backup: BackupFilter, filters: FilterPair, gain: float, now: int) -> None:
    take_over(filters, backup.weights, backup.uncertainty, backup.start, backup.level, gain)
    backup.saved_at, backup.refining_until = now, now + int(REFINING_S * backup.rate)


@kernel
def is_due(backup: BackupFilter, troubled: bool, now: int) -> bool:
    return (troubled or now < backup.refining_until) and now - backup.tried_at >= TRY_EVERY_S * backup.rate


@kernel
def begin_trial(backup: BackupFilter, now: int) -> None:
    backup.tried_at = now
    set_path(backup.trial, backup.weights, backup.saves)
