"""The warnings that follow from a stream's readings alone, as a mask. engine/warnings/sentences.py words them."""

import math

from rtaec.dsp.delay.causality import SURE, echo_log_odds
from rtaec.dsp.readings import Readings
from rtaec.jit.kernels import entry, kernel

# Bit i stands for CODES[i]. The exports publish the bits, so a new code goes at the end of both.
CODES = (
    "far_end_silent", "mic_silent", "far_end_is_mic", "mic_in_far_end", "clipping", "invalid_samples", "no_echo",
    "echo_lost", "far_end_late", "voice_returned", "cause_unclear", "clock_drift", "internal_fault", "hold_undone",
)  # fmt: skip
(
    FAR_END_SILENT, MIC_SILENT, FAR_END_IS_MIC, MIC_IN_FAR_END, CLIPPING, INVALID_SAMPLES, NO_ECHO,
    ECHO_LOST, FAR_END_LATE, VOICE_RETURNED, CAUSE_UNCLEAR, CLOCK_DRIFT, INTERNAL_FAULT, HOLD_UNDONE,
) = (1 << bit for bit in range(len(CODES)))  # fmt: skip

PATIENCE_S = 3.0  # of stream, or of far-end activity, before its absence or irrelevance is reported
SILENT_POWER = 1e-9  # -90 dBFS: the last bit of 16-bit audio
IDENTICAL = 0.9999  # correlation at lag zero that no room produces
CLIPPED_SHARE = 1e-3  # of the microphone's samples; fewer do no audible harm
REMOVED_DB = 15.0  # an echo that is this far down needs no warning, however that came about
LASTING_S = 1.0  # a copy that was subtracted for less than this is not worth a warning
NOTHING_ELSE = 0.01  # share of the time: where the signals end, a block or two hold more than a trace
MARGIN_MS, LONGEST_HOLD_MS = 20, 2000  # as the configuration's LATE_MARGIN_MS and MAX_MIC_DELAY_MS


@kernel
def _signal_warnings(readings: Readings) -> int:
    mask = INVALID_SAMPLES if readings.invalid_samples else 0
    if readings.seconds < PATIENCE_S:
        return mask
    if readings.far_loudest < SILENT_POWER:
        mask |= FAR_END_SILENT
    elif readings.mic_energy < SILENT_POWER:
        mask |= MIC_SILENT
    elif abs(readings.likeness) > IDENTICAL:
        mask |= FAR_END_IS_MIC
    if readings.clipped_share > CLIPPED_SHARE:
        mask |= CLIPPING
    return mask


@entry
def both_sound(readings: Readings) -> bool:
    return min(readings.far_loudest, readings.mic_energy) >= SILENT_POWER


@entry
def is_failing(readings: Readings) -> bool:
    return readings.failing_s >= PATIENCE_S and readings.linear_erle_db < REMOVED_DB


@entry
def needed_hold_ms(readings: Readings, late_ms: float) -> int:
    """The `mic_delay_ms` for a far end that is so late. 0 if that setting cannot help."""
    needed = 10 * math.ceil((late_ms + readings.mic_delay_ms + MARGIN_MS) / 10)
    return 0 if needed > LONGEST_HOLD_MS or readings.queued else needed


@entry
def late_warning(readings: Readings, late_ms: float, unheard: float, unplayed: float) -> int:
    """A sound that the far end has after the microphone may be a copy, and waiting for that would cancel the user.

    `unheard` and `unplayed` are cues for `echo_log_odds`.
    """
    ringing_db = readings.late_ringing_db
    if readings.queued:  # the correlation is cut off where the queue ends, which biases the ringing
        ringing_db = max(0.0, ringing_db)
    log_odds = echo_log_odds(ringing_db, unheard, unplayed)
    if log_odds <= -SURE:
        return VOICE_RETURNED
    if log_odds < SURE and needed_hold_ms(readings, late_ms):
        return CAUSE_UNCLEAR
    return FAR_END_LATE


@kernel
def _echo_warning(readings: Readings) -> int:
    if readings.late_ms > 0 and is_failing(readings):
        return late_warning(readings, readings.late_ms, 0.0, 0.0)
    if readings.lost and is_failing(readings):
        return ECHO_LOST
    # A tone gives no delay to find, but the suppressor removes its echo. Less than this, denoising might account for.
    is_removed = readings.erle_db > REMOVED_DB + readings.denoise_db
    if readings.missing and readings.active_s >= PATIENCE_S and not is_removed:
        return NO_ECHO
    return CLOCK_DRIFT if readings.drift_at_limit else 0


@kernel
def _with_copy_warning(readings: Readings, mask: int) -> int:
    """It takes the place of those warnings that only describe what the subtraction has left."""
    mask &= ~(FAR_END_SILENT | FAR_END_IS_MIC)
    if readings.copy_left_s < NOTHING_ELSE * readings.copied_s:
        return mask & ~NO_ECHO | FAR_END_IS_MIC
    return mask | MIC_IN_FAR_END


@entry
def find_warnings(readings: Readings) -> int:
    mask = _signal_warnings(readings)
    if both_sound(readings):
        mask |= _echo_warning(readings)
    if readings.recoveries:
        mask |= INTERNAL_FAULT
    if readings.hold_undone:
        mask |= HOLD_UNDONE
    return _with_copy_warning(readings, mask) if readings.copied_s >= LASTING_S else mask
