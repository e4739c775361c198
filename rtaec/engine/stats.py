"""What a canceller knows about its stream. docs/python.md describes each field."""

import dataclasses
import math
from collections.abc import Sequence

from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.readings import Readings
from rtaec.notices import Code, Notice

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


def _db(power: float) -> float:
    return 10 * math.log10(power + TINY)


def notices(stats: Stats) -> list[Notice]:
    return [Notice(Code(code), text) for code, text in zip(stats.warning_codes, stats.warnings, strict=True)]


def with_notices(stats: Stats, given: Sequence[Notice]) -> Stats:
    """`stats` with these warnings in place of its own."""
    codes, texts = tuple(each.code.value for each in given), tuple(each.text for each in given)
    return dataclasses.replace(stats, warnings=texts, warning_codes=codes)


def make_stats(readings: Readings, warnings: Sequence[Notice], rate: int, busy_s: float) -> Stats:
    levels, path = readings.levels, readings.path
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
