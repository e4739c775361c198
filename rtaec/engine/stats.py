"""What a canceller knows about its stream, and what it warns of. docs/python.md describes each field."""

import dataclasses
import math

from rtaec.config import LATE_MARGIN_MS, MAX_DELAY_MS, MAX_MIC_DELAY_MS
from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.readings import Levels, Readings
from rtaec.engine.diagnosis import Mismatch

PATIENCE_S = 3.0  # of stream, or of far-end activity, before its absence or irrelevance is reported
SILENT_POWER = 1e-9  # -90 dBFS: the last bit of 16-bit audio
IDENTICAL = 0.9999  # correlation at lag zero that no room produces
CLIPPED_SHARE = 1e-3  # of the microphone's samples; fewer do no audible harm
HELPING_DB = 0.2  # a wrong bank's benefit stays below this
ENVELOPE_MS = 35.0  # how far a delay from envelopes may be off
REMOVED_DB = 15.0  # an echo that is this far down needs no warning, however that came about
RINGING_DB = (-0.5, 1.5)  # under the first the far end's version of a sound rings, and over the second the microphone's
MISSING_SHARE = 0.15  # of one signal's sound that the other lacks, beyond which the first is not all copied into it
SILENT_FAR_END = "the far end is silent, so nothing is cancelled; pass the signal that the loudspeakers play"
_CLOCKS = "the two clocks differ by more than can be corrected; check the sample rates of both signals"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stats:
    seconds: float
    erle_db: float
    linear_erle_db: float
    delay_ms: float | None
    drift_ppm: float
    convergence: float
    near_end_activity: float
    talking: bool = False
    clipped_samples: int
    mic_dbfs: float
    far_end_dbfs: float
    output_dbfs: float
    bank_helping: bool
    bank_benefit_db: float
    real_time_factor: float
    dropouts: int = 0
    lost_frames: int = 0
    warnings: tuple[str, ...]


def _db(power: float) -> float:
    return 10 * math.log10(power + TINY)


def _signal_warnings(levels: Levels, rate: int) -> list[str]:
    warnings = []
    if levels.samples >= PATIENCE_S * rate:
        if levels.far_loudest < SILENT_POWER:
            warnings.append(SILENT_FAR_END)
        elif levels.mic_energy < SILENT_POWER:
            warnings.append("the microphone is silent; check that it is the right one and is not muted")
        elif abs(levels.likeness) > IDENTICAL:
            warnings.append(
                "the far end is identical to the microphone, so the voice is removed too; "
                "pass the signal that the loudspeakers play"
            )
        if levels.clipped_share > CLIPPED_SHARE:
            warnings.append("the microphone clips, which leaves echo; lower its gain or the loudspeakers' volume")
    if levels.invalid_samples:
        warnings.append("samples that were NaN, infinite or far out of range were silenced; check their source")
    return warnings


def _late(readings: Readings, mismatch: Mismatch | None, late_ms: float, rate: int) -> str:
    """A sound that the far end has after the microphone may be a copy, and waiting for that would cancel the user."""
    unheard, unplayed = (mismatch.unheard, mismatch.unplayed) if mismatch and mismatch.delay_s <= 0 else (0.0, 0.0)
    ringing_db = readings.path.late_ringing_db if readings.path.late > 0 else 0.0
    if ringing_db < RINGING_DB[1] and (unheard > max(MISSING_SHARE, unplayed) or ringing_db < RINGING_DB[0]):
        return (
            "the far end repeats the microphone, as when the other side echoes the user or a monitor mix holds the "
            "voice; that is left alone, and unless the two are swapped there is nothing to do"
        )
    needed = 10 * math.ceil((late_ms + readings.mic_delay / rate * 1000 + LATE_MARGIN_MS) / 10)
    if needed > MAX_MIC_DELAY_MS or readings.path.queued:
        return f"the far end arrives {late_ms / 1000:.1f} s after its echo; hand it over before it is played"
    if ringing_db < RINGING_DB[1] and unplayed < MISSING_SHARE:
        return (
            f"the far end arrives after its echo, or else it repeats the user; only if loudspeakers played it, "
            f"set mic_delay_ms to {needed}, which would otherwise remove the voice"
        )
    return f"the far end arrives after its echo; unless the two are swapped, set mic_delay_ms to {needed}"


def _mismatch_warnings(readings: Readings, mismatch: Mismatch, rate: int) -> list[str]:
    pace = f"the far end runs about {100 * abs(mismatch.speed - 1):.1f}% {'faster' if mismatch.speed > 1 else 'slower'}"
    if mismatch.rates_hz is not None:
        true, label = (f"{hz / 1000:g} kHz" for hz in mismatch.rates_hz)
        return [f"{pace} than its echo, as when {true} audio is labelled {label}; check both signals' sample rates"]
    if mismatch.speed != 1 and readings.path.queued:
        slipping = "the playback keeps slipping against the microphone; check for a slow TTS, lost audio and the clocks"
        return [] if readings.levels.erle_db > REMOVED_DB else [slipping]
    if mismatch.speed != 1:
        return [f"{pace} than its echo: {_CLOCKS}"]
    delay_ms = 1000 * mismatch.delay_s
    if delay_ms < -ENVELOPE_MS:
        return [_late(readings, mismatch, ENVELOPE_MS - delay_ms, rate)]
    if delay_ms > readings.path.longest / rate * 1000 + ENVELOPE_MS:
        needed = 500 * math.ceil(delay_ms / 500 + 0.5)
        advice = f"set max_delay_ms to {needed}" if needed <= MAX_DELAY_MS else "hand it over as it is played"
        return [f"the echo comes {delay_ms / 1000:.1f} s after the far end, which may have skipped audio; {advice}"]
    return []


def is_failing(readings: Readings, rate: int) -> bool:
    return readings.path.failing >= PATIENCE_S * rate


def _echo_warnings(readings: Readings, mismatch: Mismatch | None, rate: int) -> list[str]:
    path, played = readings.path, readings.levels.active_samples >= PATIENCE_S * rate
    named = [] if mismatch is None else _mismatch_warnings(readings, mismatch, rate)
    if path.late > 0 and is_failing(readings, rate) and (mismatch is None or mismatch.speed == 1):
        return [_late(readings, mismatch, path.late / rate * 1000, rate)]
    if named:
        return named
    if mismatch is not None and readings.levels.erle_db > REMOVED_DB:  # a device's own processing, and suppressed
        return []
    if path.lost and is_failing(readings, rate):
        return [
            "the echo that was being cancelled is no longer found; that is right if the loudspeakers were muted, "
            "otherwise check that the far end is still what they play"
        ]
    if path.missing and played:
        return [
            "no echo of the far end was found in the microphone; that is right for headphones, otherwise "
            "the far end is unrelated, or its delay is beyond max_delay_ms or differs from delay_ms"
        ]
    if path.drift_at_limit:
        return [_CLOCKS]
    return []


def make_stats(readings: Readings, mismatch: Mismatch | None, rate: int, busy_s: float) -> Stats:
    levels, path = readings.levels, readings.path
    warnings = _signal_warnings(levels, rate)
    if min(levels.far_loudest, levels.mic_energy) >= SILENT_POWER:
        warnings += _echo_warnings(readings, mismatch, rate)
    if path.recoveries:
        warnings.append(
            "a stage's state was not finite, so it started afresh and some echo passed; that is a fault in rtaec, "
            "so please report it with the recording"
        )
    return Stats(
        seconds=levels.samples / rate,
        erle_db=levels.erle_db,
        linear_erle_db=levels.linear_erle_db,
        delay_ms=None if path.onset is None else (path.onset - readings.mic_delay) / rate * 1000,
        drift_ppm=path.drift * 1e6,
        convergence=path.convergence,
        near_end_activity=levels.talk,
        talking=levels.talking,
        clipped_samples=levels.clipped_samples,
        mic_dbfs=_db(levels.mic_power),
        far_end_dbfs=_db(levels.far_power),
        output_dbfs=_db(levels.out_power),
        bank_helping=path.bank_benefit_db > HELPING_DB,
        bank_benefit_db=path.bank_benefit_db,
        real_time_factor=busy_s * rate / max(1, levels.samples),
        warnings=tuple(warnings),
    )


def summary_rows(stats: Stats) -> dict[str, str]:
    rows = {
        "length": f"{stats.seconds:.1f} s",
        "ERLE": f"{stats.erle_db:.1f} dB (linear {stats.linear_erle_db:.1f} dB)",
        "delay": "unknown" if stats.delay_ms is None else f"{stats.delay_ms:.1f} ms",
        "drift": f"{round(stats.drift_ppm):+d} ppm",
        "real-time factor": f"{stats.real_time_factor:.4f}",
    }
    if stats.bank_benefit_db:
        rows["bank's help"] = f"{stats.bank_benefit_db:.1f} dB" if stats.bank_helping else "none"
    if stats.dropouts or stats.lost_frames:
        rows["dropouts"] = f"{stats.dropouts}, and {stats.lost_frames} frames lost in rtaec"
    return rows
