"""What a canceller knows about its stream, and what it warns of. docs/python.md describes each field."""

import dataclasses
import math

from rtaec.config import LATE_MARGIN_MS
from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.readings import Levels, Readings

PATIENCE_S = 3.0  # of stream, or of far-end activity, before its absence or irrelevance is reported
SILENT_POWER = 1e-9  # -90 dBFS: the last bit of 16-bit audio
IDENTICAL = 0.9999  # correlation at lag zero that no room produces
CLIPPED_SHARE = 1e-3  # of the microphone's samples; fewer do no audible harm
HELPING_DB = 0.2  # a wrong bank's benefit stays below this


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stats:
    seconds: float
    erle_db: float
    linear_erle_db: float
    delay_ms: float | None
    drift_ppm: float
    convergence: float
    near_end_activity: float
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
            warnings.append(
                "the far end is silent, so nothing is cancelled; pass the signal that the loudspeakers play"
            )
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


def _echo_warnings(readings: Readings, rate: int) -> list[str]:
    path, played = readings.path, readings.levels.active_samples >= PATIENCE_S * rate
    if path.late > 0 and played:
        needed = 10 * math.ceil(((path.late + readings.mic_delay) / rate * 1000 + LATE_MARGIN_MS) / 10)
        return [f"the far end arrives after its echo; unless the two are swapped, set mic_delay_ms to {needed}"]
    if path.missing and played:
        return [
            "no echo of the far end was found in the microphone; that is right for headphones, otherwise "
            "the far end is unrelated, or its delay is beyond max_delay_ms or differs from delay_ms"
        ]
    if path.drift_at_limit:
        return ["the two clocks differ by more than can be corrected; check the sample rates of both signals"]
    return []


def make_stats(readings: Readings, rate: int, busy_s: float) -> Stats:
    levels, path = readings.levels, readings.path
    warnings = _signal_warnings(levels, rate)
    if min(levels.far_loudest, levels.mic_energy) >= SILENT_POWER:
        warnings += _echo_warnings(readings, rate)
    return Stats(
        seconds=levels.samples / rate,
        erle_db=levels.erle_db,
        linear_erle_db=levels.linear_erle_db,
        delay_ms=None if path.onset is None else (path.onset - readings.mic_delay) / rate * 1000,
        drift_ppm=path.drift * 1e6,
        convergence=path.convergence,
        near_end_activity=levels.talk,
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
