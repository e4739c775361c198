"""The sentences of a stream's warnings, each with what to try, and the warnings that only a diagnosis can give."""

import math

from rtaec.config import MAX_DELAY_MS, MAX_TAIL_MS
from rtaec.dsp.readings import Readings
from rtaec.dsp.warnings import (
    CODES,
    LASTING_S,
    REMOVED_DB,
    both_sound,
    find_warnings,
    is_failing,
    late_warning,
    needed_hold_ms,
)
from rtaec.engine.warnings.mismatch import Mismatch
from rtaec.notices import Code, Notice

KERNELS = both_sound, find_warnings, is_failing, late_warning, needed_hold_ms
ENVELOPE_MS = 35.0  # how far a delay from envelopes may be off
_CLOCKS = "the two clocks differ by more than can be corrected; check the sample rates of both signals"
_WHAT_TO_PASS = "pass the signal that the loudspeakers play"
_SENTENCES = {
    Code.FAR_END_SILENT: f"the far end is silent, so nothing is cancelled; {_WHAT_TO_PASS}",
    Code.MIC_SILENT: "the microphone is silent; check that it is the right one and is not muted",
    Code.FAR_END_IS_MIC: f"the far end is identical to the microphone, so the voice is removed too; {_WHAT_TO_PASS}",
    Code.MIC_IN_FAR_END: "the far end holds a copy of the microphone, as a mix of all sources does, and that was "
    "subtracted; a far end without it is safer",
    Code.CLIPPING: "the microphone clips, which leaves echo; lower its gain or the loudspeakers' volume",
    Code.INVALID_SAMPLES: "samples that were NaN, infinite or far out of range were silenced; check their source",
    Code.NO_ECHO: "no echo of the far end was found in the microphone; that is right for headphones, otherwise "
    "the far end is unrelated, or its delay is beyond max_delay_ms or differs from delay_ms",
    Code.ECHO_LOST: "the echo that was being cancelled is no longer found; that is right if the loudspeakers were "
    "muted, otherwise check that the far end is still what they play",
    Code.VOICE_RETURNED: "the far end repeats the microphone, as when the other side echoes the user; that is left "
    "alone, and unless the two are swapped there is nothing to do",
    Code.HOLD_UNDONE: "the microphone was held back for a far end that seemed late, and that was undone when the echo "
    "stopped; that is right if the loudspeakers were muted, otherwise the far end repeats the user, who lost words",
    Code.CLOCK_DRIFT: _CLOCKS,
    Code.INTERNAL_FAULT: "a stage's state was not finite, so it started afresh and some echo passed; "
    "please report this fault",
}
_ALL_SUBTRACTED = "the far end is identical to the microphone, so nothing is cancelled; pass what the loudspeakers play"
# A stream has at most one of these, and a diagnosis may know a better one.
_ABOUT_THE_ECHO = {
    Code.NO_ECHO, Code.ECHO_LOST, Code.FAR_END_LATE, Code.VOICE_RETURNED, Code.CAUSE_UNCLEAR, Code.CLOCK_DRIFT,
}  # fmt: skip


def _codes(mask: int) -> list[Code]:
    return [Code(name) for bit, name in enumerate(CODES) if mask >> bit & 1]


def _worded(code: Code, readings: Readings) -> Notice:
    if code == Code.FAR_END_IS_MIC and readings.copied_s >= LASTING_S:
        return Notice(code, _ALL_SUBTRACTED)
    return Notice(code, _SENTENCES[code])


def _late(readings: Readings, mismatch: Mismatch | None, late_ms: float) -> Notice:
    unheard, unplayed = (mismatch.unheard, mismatch.unplayed) if mismatch and mismatch.delay_s <= 0 else (0.0, 0.0)
    (code,), needed = _codes(late_warning(readings, late_ms, unheard, unplayed)), needed_hold_ms(readings, late_ms)
    if code == Code.VOICE_RETURNED:
        return _worded(code, readings)
    if code == Code.CAUSE_UNCLEAR:
        text = (
            f"the far end arrives after its echo, or else it repeats the user; only if loudspeakers played it, "
            f"set mic_delay_ms to {needed}, which would otherwise remove the voice"
        )
    elif needed:
        text = f"the far end arrives after its echo; unless the two are swapped, set mic_delay_ms to {needed}"
    else:
        text = f"the far end arrives {late_ms / 1000:.1f} s after its echo; hand it over before it is played"
    return Notice(code, text)


def _mismatch_warning(readings: Readings, mismatch: Mismatch) -> Notice | None:
    pace = f"the far end runs about {100 * abs(mismatch.speed - 1):.1f}% {'faster' if mismatch.speed > 1 else 'slower'}"
    if mismatch.rates_hz is not None:
        true, label = (f"{hz / 1000:g} kHz" for hz in mismatch.rates_hz)
        text = f"{pace} than its echo, as when {true} audio is labelled {label}; check both signals' sample rates"
        return Notice(Code.WRONG_RATE, text)
    if mismatch.of_replies:
        change = f"{100 * abs(1 / mismatch.speed - 1):.0f}% {'faster' if mismatch.speed < 1 else 'slower'}"
        text = f"replies are played about {change} than they were queued; queue them at the rate of their playback"
        return Notice(Code.WRONG_RATE, text)
    if mismatch.speed != 1 and readings.queued:
        text = "the playback keeps slipping against the microphone; check for a slow TTS, lost audio and the clocks"
        return None if readings.erle_db > REMOVED_DB else Notice(Code.PLAYBACK_SLIPS, text)
    if mismatch.speed != 1:
        return Notice(Code.CLOCK_DRIFT, f"{pace} than its echo: {_CLOCKS}")
    delay_ms = 1000 * mismatch.delay_s
    if delay_ms < -ENVELOPE_MS:
        return _late(readings, mismatch, ENVELOPE_MS - delay_ms)
    if delay_ms > readings.longest_ms + ENVELOPE_MS:
        needed = 500 * math.ceil(delay_ms / 500 + 0.5)
        advice = f"set max_delay_ms to {needed}" if needed <= MAX_DELAY_MS else "hand it over as it is played"
        text = f"the echo comes {delay_ms / 1000:.1f} s after the far end, which may have skipped audio; {advice}"
        return Notice(Code.ECHO_TOO_LATE, text)
    return None


def _echo_warning(
    readings: Readings, codes: list[Code], mismatch: Mismatch | None, tail_s: float | None
) -> Notice | None:
    """`codes` are the stream's own."""
    if readings.late_ms > 0 and is_failing(readings) and (mismatch is None or mismatch.speed == 1):
        return _late(readings, mismatch, readings.late_ms)
    if mismatch is not None and (named := _mismatch_warning(readings, mismatch)):
        return named
    if tail_s is not None:
        needed = min(MAX_TAIL_MS, 100 * math.ceil(10 * tail_s))
        text = f"the echo outlasts the filter, as in a hall or with a later loudspeaker; set tail_ms to {needed}"
        return Notice(Code.TAIL_TOO_SHORT, text)
    if mismatch is not None and readings.erle_db > REMOVED_DB:  # a device's own processing, and suppressed
        return None
    return next((_worded(code, readings) for code in codes if code in _ABOUT_THE_ECHO), None)


def advise(readings: Readings, mismatch: Mismatch | None, tail_s: float | None) -> list[Notice]:
    """`tail_s` is the length of filter that the echo needs, if it has outlasted this one."""
    codes = _codes(find_warnings(readings))
    warnings = [_worded(code, readings) for code in codes if code not in _ABOUT_THE_ECHO]
    if both_sound(readings) and (warning := _echo_warning(readings, codes, mismatch, tail_s)):
        warnings.append(warning)
    return warnings
