"""Looking into a stream whose echo is not cancelled. That takes milliseconds, so its results are kept for a while."""

from rtaec.dsp.readings import Readings
from rtaec.dsp.step import Engine
from rtaec.engine.advice import PATIENCE_S, REMOVED_DB, advise, is_failing
from rtaec.engine.diagnosis import Mismatch, find_mismatch
from rtaec.engine.long_echo import needed_tail_s
from rtaec.notices import Notice

RETRY_S = 10  # of far end, at most, between two diagnoses of the same failure
AGREEMENT = 0.1  # share by which two measurements of the needed tail may differ
CONVERGED = 0.8  # share of the echo path that a filter must have found before its decay means anything


class Adviser:
    def __init__(self, engine: Engine, rate: int) -> None:
        self._engine, self._rate, self._diagnosed_at, self._measured_at = engine, rate, 0, 0
        self._mismatch: Mismatch | None = None
        self._tail_s: float | None = None
        self._last_tail_s: float | None = None

    def _diagnose(self, readings: Readings) -> None:
        """Again only when there is much more to go on."""
        failing, last = readings.path.failing, self._diagnosed_at
        if not is_failing(readings, self._rate):
            self._diagnosed_at, self._mismatch = 0, None
        elif not last <= failing < min(2 * last, last + RETRY_S * self._rate):
            self._diagnosed_at, self._mismatch = failing, find_mismatch(self._engine.default[0].log.envelopes())

    def _measure_tail(self, readings: Readings) -> None:
        """A need that has shown twice in a row stands until the echo is cancelled."""
        levels, rate = readings.levels, self._rate
        if levels.linear_left < 10 ** (-REMOVED_DB / 10) or not readings.path.convergence or self._engine.paper:
            self._tail_s = self._last_tail_s = None
        elif self._tail_s is None and levels.active_samples >= self._measured_at + PATIENCE_S * rate:
            default, converged = self._engine.default[0], readings.path.convergence > CONVERGED
            tail_s = needed_tail_s(default.tracker, default.responses()[0], converged)
            if tail_s and self._last_tail_s and abs(tail_s / self._last_tail_s - 1) < AGREEMENT:
                self._tail_s = tail_s
            self._measured_at, self._last_tail_s = levels.active_samples, tail_s

    def warnings(self, readings: Readings) -> list[Notice]:
        self._diagnose(readings)
        self._measure_tail(readings)
        return advise(readings, self._mismatch, self._tail_s, self._rate)
