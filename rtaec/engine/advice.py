"""The warnings about a stream, each with what to try."""

import math

from rtaec.config import LATE_MARGIN_MS, MAX_DELAY_MS, MAX_MIC_DELAY_MS, MAX_TAIL_MS
from rtaec.dsp.delay.causality import SURE, echo_log_odds
from rtaec.dsp.readings import Levels, Readings
from rtaec.engine.copy_advice import with_copy_warning
from rtaec.engine.diagnosis import Mismatch
from rtaec.notices import Code, Notice

PATIENCE_S = 3.0  # of stream, or of far-end activity, before its absence or irrelevance is reported
SILENT_POWER = 1e-9  # -90 dBFS: the last bit of 16-bit audio
IDENTICAL = 0.9999  # correlation at lag zero that no room produces
CLIPPED_SHARE = 1e-3  # of the microphone's samples; fewer do no audible harm
ENVELOPE_MS = 35.0  # how far a delay from envelopes may be off
REMOVED_DB = 15.0  # an echo that is this far down needs no warning, however that came about
_CLOCKS = "the two clocks differ by more than can be corrected; check the sample rates of both signals"


def _signal_warnings(levels: Levels, rate: int) -> list[Notice]:
    warnings, what_to_pass = [], "pass the signal that the loudspeakers play"
    if levels.samples >= PATIENCE_S * rate:
        if levels.far_loudest < SILENT_POWER:
            warnings.append(
                Notice(Code.FAR_END_SILENT, f"the far end is silent, so nothing is cancelled; {what_to_pass}")
            )
        elif levels.mic_energy < SILENT_POWER:
            text = "the microphone is silent; check that it is the right one and is not muted"
            warnings.append(Notice(Code.MIC_SILENT, text))
        elif abs(levels.likeness) > IDENTICAL:
            text = f"the far end is identical to the microphone, so the voice is removed too; {what_to_pass}"
            warnings.append(Notice(Code.FAR_END_IS_MIC, text))
        if levels.clipped_share > CLIPPED_SHARE:
            text = "the microphone clips, which leaves echo; lower its gain or the loudspeakers' volume"
            warnings.append(Notice(Code.CLIPPING, text))
    if levels.invalid_samples:
        text = "samples that were NaN, infinite or far out of range were silenced; check their source"
        warnings.append(Notice(Code.INVALID_SAMPLES, text))
    return warnings


def _late(readings: Readings, mismatch: Mismatch | None, late_ms: float, rate: int) -> Notice:
    """A sound that the far end has after the microphone may be a copy, and waiting for that would cancel the user."""
    unheard, unplayed = (mismatch.unheard, mismatch.unplayed) if mismatch and mismatch.delay_s <= 0 else (0.0, 0.0)
    ringing_db = readings.path.late_ringing_db if readings.path.late > 0 else 0.0
    if readings.path.queued:  # the correlation is cut off where the queue ends, which biases the ringing
        ringing_db = max(0.0, ringing_db)
    log_odds = echo_log_odds(ringing_db, unheard, unplayed)
    if log_odds <= -SURE:
        return Notice(
            Code.VOICE_RETURNED,
            "the far end repeats the microphone, as when the other side echoes the user; that is left alone, and "
            "unless the two are swapped there is nothing to do",
        )
    needed = 10 * math.ceil((late_ms + readings.mic_delay / rate * 1000 + LATE_MARGIN_MS) / 10)
    if needed > MAX_MIC_DELAY_MS or readings.path.queued:
        text = f"the far end arrives {late_ms / 1000:.1f} s after its echo; hand it over before it is played"
        return Notice(Code.FAR_END_LATE, text)
    if log_odds < SURE:
        return Notice(
            Code.CAUSE_UNCLEAR,
            f"the far end arrives after its echo, or else it repeats the user; only if loudspeakers played it, "
            f"set mic_delay_ms to {needed}, which would otherwise remove the voice",
        )
    text = f"the far end arrives after its echo; unless the two are swapped, set mic_delay_ms to {needed}"
    return Notice(Code.FAR_END_LATE, text)


def _mismatch_warning(readings: Readings, mismatch: Mismatch, rate: int) -> Notice | None:
    pace = f"the far end runs about {100 * abs(mismatch.speed - 1):.1f}% {'faster' if mismatch.speed > 1 else 'slower'}"
    if mismatch.rates_hz is not None:
        true, label = (f"{hz / 1000:g} kHz" for hz in mismatch.rates_hz)
        text = f"{pace} than its echo, as when {true} audio is labelled {label}; check both signals' sample rates"
        return Notice(Code.WRONG_RATE, text)
    if mismatch.speed != 1 and readings.path.queued:
        text = "the playback keeps slipping against the microphone; check for a slow TTS, lost audio and the clocks"
        return None if readings.levels.erle_db > REMOVED_DB else Notice(Code.PLAYBACK_SLIPS, text)
    if mismatch.speed != 1:
        return Notice(Code.CLOCK_DRIFT, f"{pace} than its echo: {_CLOCKS}")
    delay_ms = 1000 * mismatch.delay_s
    if delay_ms < -ENVELOPE_MS:
        return _late(readings, mismatch, ENVELOPE_MS - delay_ms, rate)
    if delay_ms > readings.path.longest / rate * 1000 + ENVELOPE_MS:
        needed = 500 * math.ceil(delay_ms / 500 + 0.5)
        advice = f"set max_delay_ms to {needed}" if needed <= MAX_DELAY_MS else "hand it over as it is played"
        text = f"the echo comes {delay_ms / 1000:.1f} s after the far end, which may have skipped audio; {advice}"
        return Notice(Code.ECHO_TOO_LATE, text)
    return None


def is_failing(readings: Readings, rate: int) -> bool:
    return readings.path.failing >= PATIENCE_S * rate and readings.levels.linear_erle_db < REMOVED_DB


def _echo_warning(readings: Readings, mismatch: Mismatch | None, tail_s: float | None, rate: int) -> Notice | None:
    path, played = readings.path, readings.levels.active_samples >= PATIENCE_S * rate
    if path.late > 0 and is_failing(readings, rate) and (mismatch is None or mismatch.speed == 1):
        return _late(readings, mismatch, path.late / rate * 1000, rate)
    if mismatch is not None and (named := _mismatch_warning(readings, mismatch, rate)):
        return named
    if tail_s is not None:
        needed = min(MAX_TAIL_MS, 100 * math.ceil(10 * tail_s))
        text = f"the echo outlasts the filter, as in a hall or with a later loudspeaker; set tail_ms to {needed}"
        return Notice(Code.TAIL_TOO_SHORT, text)
    if mismatch is not None and readings.levels.erle_db > REMOVED_DB:  # a device's own processing, and suppressed
        return None
    if path.lost and is_failing(readings, rate):
        return Notice(
            Code.ECHO_LOST,
            "the echo that was being cancelled is no longer found; that is right if the loudspeakers were muted, "
            "otherwise check that the far end is still what they play",
        )
    if path.missing and played:
        return Notice(
            Code.NO_ECHO,
            "no echo of the far end was found in the microphone; that is right for headphones, otherwise "
            "the far end is unrelated, or its delay is beyond max_delay_ms or differs from delay_ms",
        )
    return Notice(Code.CLOCK_DRIFT, _CLOCKS) if path.drift_at_limit else None


def advise(readings: Readings, mismatch: Mismatch | None, tail_s: float | None, rate: int) -> list[Notice]:
    """`tail_s` is the length of filter that the echo needs, if it has outlasted this one."""
    warnings = _signal_warnings(readings.levels, rate)
    sounding = min(readings.levels.far_loudest, readings.levels.mic_energy) >= SILENT_POWER
    if sounding and (warning := _echo_warning(readings, mismatch, tail_s, rate)):
        warnings.append(warning)
    if readings.path.recoveries:
        text = "a stage's state was not finite, so it started afresh and some echo passed; please report this fault"
        warnings.append(Notice(Code.INTERNAL_FAULT, text))
    return with_copy_warning(warnings, readings.mic_copy, rate)
