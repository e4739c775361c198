"""Gathering a stream's readings from its stages. That changes nothing, so any thread may do it at any time."""

import math

from rtaec.dsp.default import DefaultCanceller, convergence_of
from rtaec.dsp.delay.drift import LARGEST_DRIFT
from rtaec.dsp.delay.lateness import CERTAIN
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.far_end.queued import onset_delay
from rtaec.dsp.kalman.filter import convergence
from rtaec.dsp.kalman.output_guard import is_cancelling
from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.mic_copy.removal import CopyRemover
from rtaec.dsp.paper import PaperCanceller
from rtaec.dsp.path_change.lock import FOLLOWING, is_held
from rtaec.dsp.readings import Readings
from rtaec.dsp.recovery import count_recoveries
from rtaec.dsp.step import Engine
from rtaec.dsp.stream import Stream
from rtaec.dsp.warnings import find_warnings
from rtaec.jit.kernels import entry, kernel

HELPING_DB = 0.2  # a wrong bank's benefit stays below this


@kernel
def _db(power: float) -> float:
    return 10 * math.log10(power + TINY)


@kernel
def _read_levels(engine: Engine, rate: int, out: Readings) -> None:
    meters, agc = engine.meters, engine.agc
    out.seconds, out.active_s = meters.samples / rate, meters.active_samples / rate
    out.erle_db, out.linear_erle_db = _db(meters.heard_energy) - _db(meters.left_energy), meters.linear_erle_db
    out.near_end_activity, out.talking = meters.talk, 1.0 if meters.talking.on else 0.0
    out.clipped_samples, out.clipped_share = meters.clipped, meters.clipped / max(1, meters.samples * len(engine.mic))
    out.mic_dbfs, out.far_end_dbfs = _db(meters.mic_power), _db(meters.far_power)
    # The meters come before the gain control, so that the ERLE is not its doing.
    out.output_dbfs = _db(meters.out_power * 10 ** (agc.gain_db / 10) * agc.limit**2)
    out.invalid_samples, out.far_loudest, out.mic_energy = meters.invalid, meters.far_loudest, meters.mic_energy
    out.likeness = meters.shared_energy / math.sqrt(meters.mic_energy * meters.far_energy + TINY)


@kernel
def _know_no_echo(out: Readings) -> None:
    out.delay_ms, out.drift_ppm, out.convergence, out.bank_benefit_db = math.nan, 0.0, 1.0, 0.0
    out.drift_at_limit = out.missing = out.lost = out.queued = out.hold_undone = False
    out.late_ms = out.late_ringing_db = out.longest_ms = out.failing_s = 0.0
    out.copied_s = out.copy_left_s = out.denoise_db = 0.0


@kernel
def _read_paper(paper: PaperCanceller, held: int, out: Readings) -> None:
    out.response_delay, out.recoveries = paper.far.delay - held, count_recoveries(paper.recoveries)
    for m in range(len(paper.filters)):
        out.convergence = min(out.convergence, convergence(paper.filters[m], paper.rate))


@kernel
def _read_delay(default: DefaultCanceller, held: int, out: Readings) -> None:
    tracker, far, per_ms = default.tracker, default.far, default.tracker.rate / 1000
    if tracker.found or tracker.fixed:
        out.delay_ms = (onset_delay(tracker) - held) / per_ms
    out.response_delay, out.longest_ms, out.queued = far.delay - held, tracker.longest / per_ms, tracker.kind == QUEUED
    out.drift_ppm, out.drift_at_limit = far.drift * 1e6, abs(far.drift) >= LARGEST_DRIFT
    out.hold_undone = tracker.hold.undone
    if tracker.lateness.count >= CERTAIN:
        out.late_ms, out.late_ringing_db = tracker.lateness.samples / per_ms, tracker.lateness.ringing_db


@kernel
def _read_filters(default: DefaultCanceller, out: Readings) -> None:
    cancelling, held, benefit_db = False, False, -math.inf
    for m in range(len(default.channels)):
        channel = default.channels[m]
        cancelling |= channel.lock.state == FOLLOWING or is_cancelling(channel.guard)
        held |= is_held(channel.lock)
        if len(channel.prior):
            out.bank_benefit_db = benefit_db = max(benefit_db, channel.prior[0].benefit_db)
    out.convergence, out.failing_s = convergence_of(default), default.failing / default.tracker.rate
    out.missing, out.lost = (
        not (default.tracker.found or cancelling),
        default.tracker.found and not (cancelling or held),
    )
    out.recoveries = count_recoveries(default.channel_recoveries) + count_recoveries(default.beam_recoveries)
    out.recoveries += count_recoveries(default.suppressor_recoveries)


@entry
def read_copy(remover: CopyRemover, rate: int, out: Readings) -> None:
    """A copy that the loudspeakers play is a far end like any other."""
    if remover.feedback.played:
        out.copied_s = out.copy_left_s = 0.0
    else:
        out.copied_s, out.copy_left_s = remover.copied / rate, remover.remaining / rate


@entry
def take_readings(stream: Stream, out: Readings) -> int:
    """Write every field of `out`. Returns the mask of the warnings that take no diagnosis."""
    engine, rate, held = stream.engine, stream.sender.rate, stream.engine.mic_delay.samples
    _read_levels(engine, rate, out)
    out.invalid_samples += stream.sender.resampler.invalid
    _know_no_echo(out)
    if len(engine.default):
        held -= engine.copy_remover[0].delay + engine.played.postponed  # these delay the far end as well
        read_copy(engine.copy_remover[0], rate, out)
        _read_delay(engine.default[0], held, out)
        _read_filters(engine.default[0], out)
        out.denoise_db = stream.settings.denoise_db
    else:
        _read_paper(engine.paper[0], held, out)
    out.mic_delay_ms, out.bank_helping = held / rate * 1000, 1.0 if out.bank_benefit_db > HELPING_DB else 0.0
    return find_warnings(out)
