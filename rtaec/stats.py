"""What a canceller knows about its stream, and what it warns of. docs/python.md describes each field."""

import dataclasses
import math

import numpy as np

from rtaec.config import LATE_MARGIN_MS
from rtaec.dsp.adaptive import Adaptive
from rtaec.dsp.drift import LARGEST_DRIFT
from rtaec.dsp.guard import PROOF_RATIO
from rtaec.dsp.kalman import Kalman
from rtaec.dsp.meters import Meters
from rtaec.dsp.step import Engine
from rtaec.dsp.vectors import TINY

PATIENCE_S = 3.0  # of stream, or of far-end activity, before its absence or irrelevance is reported
SILENT_POWER = 1e-9  # -90 dBFS: the last bit of 16-bit audio
IDENTICAL = 0.9999  # correlation at lag zero that no room produces
CLIPPED_SHARE = 1e-3  # of the microphone's samples; fewer do no audible harm
HELPING_DB = 0.2  # a wrong bank's benefit stays below this
CONVERGENCE_HZ = 4000  # convergence is judged below this, where speech excites the filter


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


def _convergence(kalman: Kalman, rate: int) -> float:
    """The share of the echo path's expected energy that the filter has found."""
    bins = round(kalman.weights.shape[3] * min(1, 2 * CONVERGENCE_HZ / rate))
    found = float(np.square(kalman.weights[..., :bins]).sum())
    return found / (found + float(np.einsum("pbbk->", kalman.uncertainty[..., :bins])) + TINY)


def _signal_warnings(meters: Meters, rate: int, microphones: int) -> list[str]:
    warnings = []
    if meters.samples >= PATIENCE_S * rate:
        if meters.far_loudest < SILENT_POWER:
            warnings.append(
                "the far end is silent, so nothing is cancelled; pass the signal that the loudspeakers play"
            )
        elif meters.mic_energy < SILENT_POWER:
            warnings.append("the microphone is silent; check that it is the right one and is not muted")
        elif abs(meters.shared_energy) > IDENTICAL * math.sqrt(meters.mic_energy * meters.far_energy):
            warnings.append(
                "the far end is identical to the microphone, so the voice is removed too; "
                "pass the signal that the loudspeakers play"
            )
        if meters.clipped > CLIPPED_SHARE * meters.samples * microphones:
            warnings.append("the microphone clips, which leaves echo; lower its gain or the loudspeakers' volume")
    if meters.invalid:
        warnings.append("samples that were NaN, infinite or far out of range were silenced; check their source")
    return warnings


def _echo_warnings(adaptive: Adaptive, engine: Engine, rate: int) -> list[str]:
    alignment, meters = adaptive.alignment, engine.meters
    cancelling = any(channel.proven or channel.guard.left < PROOF_RATIO for channel in adaptive.channels)
    if alignment.late > 0 and not cancelling and meters.active_samples >= PATIENCE_S * rate:
        needed = 10 * math.ceil(((alignment.late + engine.mic_delay) / rate * 1000 + LATE_MARGIN_MS) / 10)
        return [f"the far end arrives after its echo; unless the two are swapped, set mic_delay_ms to {needed}"]
    if not (alignment.found or cancelling) and meters.active_samples >= PATIENCE_S * rate:
        return [
            "no echo of the far end was found in the microphone; that is right for headphones, otherwise "
            "the far end is unrelated, or its delay is beyond max_delay_ms or differs from delay_ms"
        ]
    if abs(adaptive.far.drift) >= LARGEST_DRIFT:
        return ["the two clocks differ by more than can be corrected; check the sample rates of both signals"]
    return []


def read_stats(engine: Engine, rate: int, busy_s: float) -> Stats:
    meters = engine.meters
    warnings = _signal_warnings(meters, rate, len(engine.mic))
    delay, drift, benefit = None, 0.0, 0.0
    if engine.adaptive:
        adaptive = engine.adaptive[0]
        channels, alignment = adaptive.channels, adaptive.alignment
        if alignment.found or alignment.fixed:
            onset = alignment.onset if alignment.found else alignment.lead
            delay = (adaptive.far.delay + onset - engine.mic_delay) / rate * 1000
        drift = adaptive.far.drift
        benefit = max((prior.benefit_db for channel in channels for prior in channel.prior), default=0.0)
        convergence = min(_convergence(channel.filters.steady, rate) * channel.locked for channel in channels)
        if min(meters.far_loudest, meters.mic_energy) >= SILENT_POWER:
            warnings += _echo_warnings(adaptive, engine, rate)
    else:
        convergence = min(_convergence(kalman, rate) for kalman in engine.published[0].filters)
    return Stats(
        seconds=meters.samples / rate,
        erle_db=meters.erle_db,
        linear_erle_db=meters.linear_erle_db,
        delay_ms=delay,
        drift_ppm=drift * 1e6,
        convergence=convergence,
        near_end_activity=meters.talk,
        clipped_samples=meters.clipped,
        mic_dbfs=_db(meters.mic_power),
        far_end_dbfs=_db(meters.far_power),
        output_dbfs=_db(meters.out_power),
        bank_helping=benefit > HELPING_DB,
        bank_benefit_db=benefit,
        real_time_factor=busy_s * rate / max(1, meters.samples),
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
