"""What a canceller knows about its stream. docs/python.md describes each field."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from rtaec.dsp.readings import STATS, Readings
from rtaec.notices import Code, Notice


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
    warning_codes: tuple[str, ...] = ()


def notices(stats: Stats) -> list[Notice]:
    return [Notice(Code(code), text) for code, text in zip(stats.warning_codes, stats.warnings, strict=True)]


def with_notices(stats: Stats, given: Sequence[Notice]) -> Stats:
    """`stats` with these warnings in place of its own."""
    codes, texts = tuple(each.code.value for each in given), tuple(each.text for each in given)
    return dataclasses.replace(stats, warnings=texts, warning_codes=codes)


def make_stats(readings: Readings, warnings: Sequence[Notice], busy_s: float) -> Stats:
    numbers: dict[str, Any] = {name: getattr(readings, name) for name in STATS}
    numbers["delay_ms"] = None if math.isnan(readings.delay_ms) else readings.delay_ms
    numbers["talking"], numbers["bank_helping"] = bool(readings.talking), bool(readings.bank_helping)
    numbers["clipped_samples"] = int(readings.clipped_samples)
    return Stats(
        **numbers,
        real_time_factor=busy_s / readings.seconds if readings.seconds else 0.0,
        warnings=tuple(each.text for each in warnings),
        warning_codes=tuple(each.code.value for each in warnings),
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
