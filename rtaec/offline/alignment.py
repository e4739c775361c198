"""Aligning a recording's tracks before the canceller runs, and saying what was found.

`peaks` estimates the delay in each segment, `cause` measures whether it is that of an echo or of a return of the user's
own voice, and `shifts` moves the far end to suit both.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rtaec.dsp.delay.causality import SURE
from rtaec.notices import Code, Notice
from rtaec.offline.cause import Ridge, gains_db, measure_cues, ridges_of
from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.peaks import NEAR, WrongRate, find_peaks
from rtaec.offline.shifts import Steps, follow_echo, schedule
from rtaec.offline.tracks import RATE, SEGMENT, open_tracks

EXACT_DB = 0.3  # no loudspeaker and room keep the level of every band this well
LISTED_GAPS = 5  # more get one warning together


class Shift(NamedTuple):
    at_s: float  # in the microphone's time
    to_s: float  # by which the far end is delayed from there on; or brought forward


class Alignment(NamedTuple):
    shifts: Sequence[Shift] = ()
    warnings: Sequence[Notice] = ()
    settled: Sequence[Code] = ()  # the canceller's warnings that no longer apply

    def with_own(self, warnings: Sequence[Notice]) -> list[Notice]:
        """The canceller's warnings rest on its last seconds, and give way to what the whole files have shown."""
        return [*self.warnings, *(each for each in warnings if each.code not in self.settled)]

    def shift_s(self, second: float) -> float:
        return next((shift.to_s for shift in reversed(self.shifts) if shift.at_s <= second), 0.0)


def _clock(sample: int) -> str:
    minutes, seconds = divmod(round(sample / RATE, 1), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:04.1f}"


def _gap_warnings(gaps: Steps) -> list[Notice]:
    def omission(change: int) -> str:
        return f"the {'far end' if change > 0 else 'microphone'}'s track omits {abs(change) / RATE:.2f} s"

    texts = [f"gap at {_clock(at)}: {omission(change)}" for at, change in gaps]
    if len(gaps) > LISTED_GAPS:
        totals = filter(None, (sum(change for _, change in gaps if change * sign > 0) for sign in (1, -1)))
        span = f"from {_clock(gaps[0][0])} to {_clock(gaps[-1][0])}"
        texts = [f"{len(gaps)} gaps {span}: in all {' and '.join(map(omission, totals))}"]
    return [Notice(Code.TRACK_GAP, f"{text}, and the far end was shifted to match") for text in texts]


def _rate_warning(wrong: WrongRate) -> Notice:
    return Notice(
        Code.WRONG_RATE,
        f"at {_clock(wrong.start)} the far end has {1 / wrong.speed:.3g} times its stated sample rate, measured by the "
        "microphone's, so that echo was left in; correct the rate of that part, which a Bluetooth headset may switch",
    )


def _unclear_warning(ridge: Ridge, follows_echo: bool) -> Notice:
    start, delay = ridge[0].start, ridge[0].delay
    since, part = (f"from {_clock(start)} on, ", "process that part with") if follows_echo else ("", "add")
    return Notice(
        Code.CAUSE_UNCLEAR,
        f"{since}the far end has the microphone's sound {abs(delay) / RATE:.2f} s {'later' if delay < 0 else 'earlier'}"
        f", which may be the user's own voice and was left in; if it is an echo, {part} "
        f"--delay-ms={1000 * delay / RATE:.0f}",
    )


def _return_warning(ridge: Ridge, has_echo: bool) -> Notice:
    delay, advice = ridge[0].delay, "nothing needs to be changed"
    later = f" {-delay / RATE:.2f} s later" if -NEAR < delay < 0 else ""
    if not has_echo and delay >= 0:
        advice = f"if echo is left, add --delay-ms={1000 * delay / RATE:.0f}"
    elif not has_echo:
        advice += ", unless the microphone and the far end are swapped"
    text = f"the far end repeats the user's own voice{later}, which was not taken for an echo; {advice}"
    return Notice(Code.VOICE_RETURNED, text)


def _sorted_out(ridges: Sequence[Ridge], odds: Sequence[float], longest: int) -> tuple[list[Ridge], ...]:
    """Echoes, returns, and what may be either. It takes least to leave the tracks as they are."""
    echoes, returns, unclear = list[Ridge](), list[Ridge](), list[Ridge]()
    for ridge, log_odds in zip(ridges, odds, strict=True):
        delay = ridge[0].delay
        # A return has less delay than the echo, so a greater delay needs less proof.
        is_expected = delay > echoes[-1][-1].delay if echoes else 0 <= delay <= longest
        is_same_material = not echoes and abs(delay) > longest and np.abs(gains_db(ridge)).max() < EXACT_DB
        needed = SURE if not is_expected else -SURE if ridge is ridges[0] else 0
        if log_odds > needed and not is_same_material:
            echoes.append(ridge)
        elif log_odds <= -SURE:
            returns.append(ridge)
        else:
            unclear.append(ridge)
    return echoes, returns, unclear


def align(inputs: Inputs, followed_s: float, advance: Callable[[float], None]) -> Alignment:
    """For a canceller that follows delays from 0 to `followed_s`. `advance` gets counts of the microphone's frames."""
    with contextlib.ExitStack() as stack:
        mic, far_end = open_tracks(pair := Pair(inputs, stack))
        peaks, wrong_rate = find_peaks(mic, far_end, lambda: advance(SEGMENT * pair.rate / RATE))
    ridges, longest = ridges_of(peaks), round(followed_s * RATE)
    odds = [cues.log_odds() for cues in measure_cues(ridges, mic.powers(), far_end.powers())] if ridges else []
    echoes, returns, unclear = _sorted_out(ridges, odds, longest)
    echo = follow_echo(sorted(peak for ridge in echoes for peak in ridge))
    with contextlib.ExitStack() as stack:
        kept_out = [peak for ridge in returns + unclear for peak in ridge]
        shifts, gaps = schedule(echo, kept_out, longest, open_tracks(Pair(inputs, stack)))

    warnings, settled = [], [Code.FAR_END_LATE, Code.CAUSE_UNCLEAR, Code.ECHO_TOO_LATE, Code.CLOCK_DRIFT] * bool(ridges)
    unclear = [ridge for ridge in unclear if not echo or ridge[0].start > echo[-1].start]  # others are no sign of a gap
    if strongest := max(returns + unclear, key=lambda ridge: sum(peak.height for peak in ridge), default=None):
        is_return = any(ridge is strongest for ridge in returns)
        warnings.append((_return_warning if is_return else _unclear_warning)(strongest, bool(echo)))
        settled += [Code.VOICE_RETURNED] + [Code.NO_ECHO, Code.ECHO_LOST] * (not echo)
    if wrong_rate is not None:
        warnings.append(_rate_warning(wrong_rate))
        settled += [Code.WRONG_RATE, Code.CLOCK_DRIFT, Code.NO_ECHO, Code.ECHO_LOST]
        gaps = [gap for gap in gaps if gap[0] < wrong_rate.since]  # later ones come of the rate
    in_seconds = [Shift(at / RATE, to / RATE) for at, to in shifts] if any(to for _, to in shifts) else []
    return Alignment(in_seconds, warnings + _gap_warnings(gaps), settled)
