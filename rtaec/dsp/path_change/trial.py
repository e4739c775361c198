"""When to try a fresh filter against one that may have lost its echo path.

After a device has moved, the old filter still removes a little, and unlearns its path slowly. No measure of its own
error tells that from double talk. So a fresh filter learns the past since the change, and the smaller error decides:
a talker adds the same to both.
"""

from rtaec.dsp.kalman.pair import FilterPair, take_over
from rtaec.dsp.maths.vectors import copy, mean
from rtaec.dsp.path_change.backup import BackupFilter, back_up
from rtaec.dsp.path_change.monitor import SUSPECT, PathMonitor
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State, Vector, zeros

TRIALS, TRIAL_EVERY_S = 3, 0.3  # of echo since a suspicion: a fresh filter needs a few syllables to get ahead
REST_S = 4.0  # after the last trial is lost, since a device that distorts raises suspicions all the time
CLEARED = 0.02  # of the microphone's power: a filter that leaves less is no longer suspected
AUDIBLE = 0.1  # the estimated echo's share of a block that counts as one with echo
WINNING = 0.7  # of the old filter's error and of the microphone, which the fresh one must stay under


class Trial(State):
    to_come: int  # trials for the present suspicion
    changed_at: int  # the sample number at which that arose
    due: float  # samples of echo until the next
    rests_until: int
    old: BackupFilter  # the filter that is set aside meanwhile,
    old_errors: Vector  # its monitor's errors,
    old_least_power: Vector  # and what else a start replaces
    old_revising_s: float
    old_heard_s: float
    old_restarts: int
    rate: int

    def __init__(self, filters: FilterPair, monitor: PathMonitor, rate: int) -> None:
        self.old, self.old_errors, self.rate = BackupFilter(filters, 0), zeros(len(monitor.error_powers)), rate
        self.old_least_power = zeros(len(filters.agile.least_power))


@kernel
def note_fit(trial: Trial, monitor: PathMonitor, residual: float, audible: float, now: int) -> None:
    """Call for each block while the filter follows an echo. The shares are the output guard's and the filters'."""
    if trial.to_come == 0:
        if (monitor.gain_error < -SUSPECT or monitor.echo_missing) and now >= trial.rests_until:
            trial.to_come, trial.changed_at, trial.due = TRIALS, monitor.good_at, TRIAL_EVERY_S * trial.rate
    elif residual < CLEARED:
        call_off(trial)
    elif audible > AUDIBLE:
        trial.due -= monitor.block


@kernel
def call_off(trial: Trial) -> None:
    trial.to_come = 0


@kernel
def is_trial_due(trial: Trial) -> bool:
    return trial.to_come > 0 and trial.due <= 0


@kernel
def begin_trial(trial: Trial, filters: FilterPair, monitor: PathMonitor) -> None:
    """The filters may then start afresh, and replay the past."""
    back_up(trial.old, filters, 1.0, False, 0)
    copy(monitor.error_powers, trial.old_errors)
    copy(filters.agile.least_power, trial.old_least_power)
    trial.old_revising_s, trial.old_heard_s, trial.old_restarts = filters.revising_s, filters.heard_s, filters.restarts


@kernel
def _put_back(trial: Trial, filters: FilterPair, monitor: PathMonitor) -> None:
    take_over(filters, trial.old.path.weights, trial.old.uncertainty, trial.old.prior, trial.old.level, 1.0)
    copy(trial.old_errors, monitor.error_powers)
    copy(trial.old_least_power, filters.agile.least_power)
    filters.revising_s, filters.heard_s, filters.restarts = trial.old_revising_s, trial.old_heard_s, trial.old_restarts


@kernel
def end_trial(trial: Trial, filters: FilterPair, monitor: PathMonitor, mic_power: float, now: int) -> bool:
    """True if the fresh filter has won. Otherwise the old one is put back. `mic_power` is over the monitor's window."""
    if mean(monitor.error_powers) < WINNING * min(mean(trial.old_errors), mic_power):
        call_off(trial)
        return True
    _put_back(trial, filters, monitor)
    trial.to_come, trial.due = trial.to_come - 1, TRIAL_EVERY_S * trial.rate
    trial.rests_until = now + int(REST_S * trial.rate)
    return False
