"""Looking into a stream whose echo is not cancelled, from what the stream has set aside for that.

A diagnosis takes milliseconds, so each is kept until the stream sets something newer aside.
"""

from rtaec.dsp.default import DefaultCanceller
from rtaec.dsp.envelope_log import Envelopes
from rtaec.dsp.excerpts import SLOTS
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.readings import Readings
from rtaec.dsp.step import Engine
from rtaec.dsp.warnings import is_failing
from rtaec.engine.warnings.long_echo import needed_tail_s
from rtaec.engine.warnings.mismatch import Mismatch, find_mismatch
from rtaec.engine.warnings.reply_speed import find_reply_speed
from rtaec.engine.warnings.sentences import advise
from rtaec.notices import Notice

AGREEMENT = 0.1  # share by which two measurements of the needed tail may differ


def _find_cause(envelopes: Envelopes, is_queued: bool) -> Mismatch | None:
    mismatch = find_mismatch(envelopes)
    is_named = mismatch is not None and mismatch.rates_hz is not None
    if is_queued and not is_named and (speed := find_reply_speed(envelopes)):
        return Mismatch(1 / speed, 0.0, None, of_replies=True)
    return mismatch


class Adviser:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._mismatch: tuple[int, Mismatch | None] = 0, None  # and before it, the number of the log's copy
        self._tails_s: dict[int, float | None] = {}  # by the excerpt's number

    def _diagnose(self, default: DefaultCanceller) -> Mismatch | None:
        if (copies := default.log.copies) != self._mismatch[0]:
            self._mismatch = copies, _find_cause(default.log.envelopes(), default.tracker.kind == QUEUED)
        return self._mismatch[1]

    def _measure_tail(self, default: DefaultCanceller) -> float | None:
        """The newest need that another excerpt bears out."""
        excerpts, known = default.excerpts, self._tails_s
        numbers = range(max(excerpts.first, excerpts.count - SLOTS), excerpts.count)
        self._tails_s = tails_s = {
            n: known[n] if n in known else needed_tail_s(excerpts, n % SLOTS, default.tracker) for n in numbers
        }
        needs_s = [tail_s for tail_s in tails_s.values() if tail_s]
        while needs_s:
            newest_s = needs_s.pop()
            if any(abs(newest_s / other_s - 1) < AGREEMENT for other_s in needs_s):
                return newest_s
        return None

    def warnings(self, readings: Readings) -> list[Notice]:
        mismatch, tail_s = None, None
        for default in self._engine.default:
            mismatch = self._diagnose(default) if is_failing(readings) else None
            tail_s = self._measure_tail(default)
        return advise(readings, mismatch, tail_s)
