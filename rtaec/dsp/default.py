"""The default canceller's block: align the far end -> Kalman filters -> bank -> beamform -> suppress."""

from rtaec.dsp.beam.beamformer import Beamformer, beam_checksum, form_beam, take_array
from rtaec.dsp.delay.drift import observe_timing
from rtaec.dsp.delay.lateness import is_voice_returning
from rtaec.dsp.delay.line import DelayLine, advance
from rtaec.dsp.delay.read_position import read_block
from rtaec.dsp.delay.states import NO_ECHO, Tracker
from rtaec.dsp.delay.tracker import follow_drift, is_in_doubt
from rtaec.dsp.envelope_log import EnvelopeLog, log_envelopes, offer_log, restart_log
from rtaec.dsp.excerpts import Excerpts, drop_excerpts, take_excerpt
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.kalman.filter import checksum, convergence
from rtaec.dsp.kalman.output_guard import is_cancelling, subtract
from rtaec.dsp.kalman.pair import STEADY
from rtaec.dsp.maths.history import History, acknowledge_revision, push
from rtaec.dsp.maths.taps import impulse_response
from rtaec.dsp.maths.vectors import copy, mean
from rtaec.dsp.meters import Meters, count_clipped
from rtaec.dsp.mic_delay import MicDelay
from rtaec.dsp.path_change.channel import Channel, filter_block, watch
from rtaec.dsp.path_change.lock import FOLLOWING, is_held, was_lost
from rtaec.dsp.path_change.supervisor import Supervisor, supervise
from rtaec.dsp.recovery import Recovery, recovers
from rtaec.dsp.stopwatch import BANK, BEAM, DELAY, FAR_END, GUARDS, KALMAN, SUPPRESSOR, Stopwatch, lap
from rtaec.dsp.subspace.bank_prior import aid, mix_in
from rtaec.dsp.suppress.far_frames import FarFrames, look_around, take_again, take_far_end
from rtaec.dsp.suppress.features import Situation
from rtaec.dsp.suppress.framing import synthesise
from rtaec.dsp.suppress.suppressor import FrontEnd, Suppressor, suppress, suppressor_checksum, take_block, take_spectra
from rtaec.dsp.warnings import PATIENCE_S, REMOVED_DB
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, Vector

WELL_RESIDUAL = 0.1  # share of the microphone's power; a filter can leave little more by predicting a voice alone


class DefaultCanceller(State):
    far: DelayLine
    mics: History
    mic_delay: MicDelay
    tracker: Tracker
    supervisor: Supervisor
    channels: list[Channel]  # per microphone
    beamformer: list[Beamformer]  # none unless the microphones are to become one output
    suppressors: list[Suppressor]  # per output
    channel_recoveries: list[Recovery]
    beam_recoveries: list[Recovery]
    suppressor_recoveries: list[Recovery]
    reference: int  # the microphone that the first output sounds like
    far_frames: FarFrames
    situation: Situation
    talk: float  # probability that the near end says words
    sound: float  # and that it makes any sound that is kept
    log: EnvelopeLog
    excerpts: Excerpts
    failing: int  # samples of far-end activity since the echo was last cancelled well
    trusted: bool  # every filter follows its echo, so what is left over is a talker if it seems one

    def __init__(
        self,
        tracker: Tracker,
        channels: list[Channel],
        far_frames: FarFrames,
        beamformer: list[Beamformer],
        suppressors: list[Suppressor],
    ) -> None:
        self.tracker, self.far, self.mics, self.mic_delay = tracker, tracker.far, tracker.mics, tracker.mic_delay
        self.channels, self.beamformer, self.suppressors = channels, beamformer, suppressors
        banks = [array for c in channels for prior in c.prior for array in (prior.search.matrix, prior.search.links)]
        self.channel_recoveries = [Recovery([channel], [*banks, *channel.snapshots]) for channel in channels]
        self.beam_recoveries = [Recovery([each], [each.mask.network.weights]) for each in beamformer]
        self.suppressor_recoveries = [
            Recovery([each], [each.network.weights, each.denoiser.network.weights]) for each in suppressors
        ]
        self.supervisor, self.log = Supervisor(tracker, channels), EnvelopeLog(tracker.block, tracker.rate)
        self.far_frames, self.situation, self.excerpts = far_frames, Situation(), Excerpts(tracker)

    def responses(self) -> list[Matrix]:
        return [impulse_response(channel.best_weights()) for channel in self.channels]


@kernel
def convergence_of(state: DefaultCanceller) -> float:
    """The least of the microphones'. It is zero while any has no echo to follow."""
    least = 1.0
    for m in range(len(state.channels)):
        if not is_held(state.channels[m].lock):
            return 0.0
        least = min(least, convergence(state.channels[m].filters.steady, state.tracker.rate))
    return least


@kernel
def _filter(state: DefaultCanceller, channel: Channel, mic: Vector, stopwatch: Stopwatch) -> None:
    """Run the Kalman filters, with the bank's estimate beside them."""
    aided = len(channel.prior) > 0 and is_held(channel.lock)
    if aided:
        aid(channel.prior[0], channel.filters, state.tracker.onset)
        lap(stopwatch, BANK)
    filter_block(channel, state.far, mic, state.mics.now, aided, state.supervisor.aligned)
    lap(stopwatch, KALMAN)
    if aided:
        mix_in(channel.prior[0], channel.filters)
        lap(stopwatch, BANK)


@kernel
def _time_echo(state: DefaultCanceller, channel: Channel, mic: Vector) -> None:
    filters, monitor = channel.filters, channel.monitor
    if len(state.tracker.drift) and is_held(channel.lock) and monitor.sounding and monitor.absent_samples == 0:
        noise, misfit = filters.steady.noise, filters.steady.misfit
        observe_timing(
            state.tracker.drift[0], mic, filters.steady_error, filters.errors[STEADY], filters.echo, noise, misfit
        )


@kernel
def _is_echo_awaited(state: DefaultCanceller) -> bool:
    """The suppressor then errs against the voice, which is in vain once reply after reply has not been found."""
    is_hopeless = state.failing > PATIENCE_S * state.tracker.rate and not state.supervisor.status.cancelling
    return is_in_doubt(state.tracker) and not (is_hopeless and state.supervisor.status.fit == NO_ECHO)


@kernel
def _tell_situation(state: DefaultCanceller, channel: Channel, mic: Vector) -> None:
    told, lock = state.situation, channel.lock
    told.held, told.following, told.recently_lost = is_held(lock), lock.state == FOLLOWING, was_lost(lock)
    told.awaited = _is_echo_awaited(state) or not state.supervisor.aligned
    is_returning = is_voice_returning(state.tracker.lateness, state.mics.now, state.tracker.rate)
    told.returned = is_returning and not (told.following and is_cancelling(channel.guard))
    told.residual, told.gain_error, told.clipped = (
        channel.guard.residual,
        channel.monitor.gain_error,
        count_clipped(mic) > 0,
    )
    told.patched = state.tracker.kind == QUEUED and channel.filters.whole_blocks < 2
    told.far_gain, told.delay = channel.filters.initial.level, state.far.delay + state.tracker.onset


@kernel
def begin_block(state: DefaultCanceller, mic: Matrix, far_end: Matrix, stopwatch: Stopwatch) -> None:
    """All that the microphones share."""
    push(state.far.history, far_end)
    if state.far.history.postponed:
        read_block(state.far.history, state.far.history.now, far_end)
    push(state.mics, mic)
    supervise(state.supervisor)
    lap(stopwatch, DELAY)
    advance(state.far, state.mics.now)
    lap(stopwatch, FAR_END)
    if state.tracker.kind == QUEUED:
        look_around(state.far_frames, state.far.history, state.tracker.longest, _is_echo_awaited(state))
    if acknowledge_revision(state.far.history):
        take_again(state.far_frames, state.far.history, far_end)
    else:
        take_far_end(state.far_frames, far_end)
    lap(stopwatch, SUPPRESSOR)


@kernel
def cancel_linearly(state: DefaultCanceller, m: int, mic: Vector, out: Vector, stopwatch: Stopwatch) -> None:
    channel, filters = state.channels[m], state.channels[m].filters
    _filter(state, channel, mic, stopwatch)
    if recovers(state.channel_recoveries[m], checksum(filters.steady) + mean(filters.mixed)):
        _filter(state, channel, mic, stopwatch)  # with no estimate, its error is the microphone
    watch(channel, mic, state.supervisor.aligned, state.tracker.kind == QUEUED)
    if state.supervisor.aligned:
        _time_echo(state, channel, mic)
    subtract(channel.guard, channel.filters, mic, is_held(channel.lock), out)
    lap(stopwatch, GUARDS)


@kernel
def take_microphone(state: DefaultCanceller, m: int, mic: Vector, linear: Vector, front_end: FrontEnd) -> None:
    """Give a suppressor's front end one microphone's block."""
    _tell_situation(state, state.channels[m], mic)
    take_block(front_end, mic, linear, state.channels[m].filters.steady.misfit)


@kernel
def _beamform(state: DefaultCanceller, mic: Matrix, linear: Matrix) -> None:
    state.reference = take_array(state.beamformer[0], mic, linear)
    channel = state.channels[state.reference]
    _tell_situation(state, channel, mic[state.reference])
    form_beam(state.beamformer[0], channel.filters.steady.misfit, state.far_frames, state.situation)


@kernel
def take_beam(state: DefaultCanceller, mic: Matrix, linear: Matrix, front_end: FrontEnd) -> None:
    """Give a suppressor's front end the beam of all microphones."""
    _beamform(state, mic, linear)
    if recovers(state.beam_recoveries[0], beam_checksum(state.beamformer[0])):
        _beamform(state, mic, linear)  # knowing nothing, it passes a microphone
    take_spectra(front_end, state.beamformer[0].spectra, state.channels[state.reference].filters.steady.misfit)


@kernel
def _suppress(state: DefaultCanceller, output: int, channel: Channel, linear: Vector, out: Vector) -> None:
    """From the frames that this output's suppressor has taken to the block `out`, one hop late if they are joined."""
    suppressor = state.suppressors[output]
    suppress(suppressor, state.far_frames, state.situation)
    if suppressor.active or len(state.beamformer):
        synthesise(suppressor.front_end.framing, out)
    else:
        copy(linear, out)
    if recovers(state.suppressor_recoveries[output], mean(out) + suppressor_checksum(suppressor)):
        copy(linear, out)
    state.talk, state.sound = max(state.talk, suppressor.gains.talk), max(state.sound, suppressor.gains.sound)
    state.trusted &= channel.lock.state == FOLLOWING


@kernel
def _note_failing(state: DefaultCanceller) -> None:
    cancelled = False
    for m in range(len(state.channels)):
        cancelled |= (
            state.channels[m].lock.state == FOLLOWING and state.channels[m].backup.path.residual < WELL_RESIDUAL
        )
    state.failing = 0 if cancelled else state.failing + state.tracker.playing * state.tracker.block
    if cancelled:
        restart_log(state.log)
    else:
        log_envelopes(
            state.log, state.suppressors[0].front_end.features.envelopes.changes, state.mics, state.far.history
        )
        offer_log(state.log, state.failing)


@kernel
def note_long_echo(state: DefaultCanceller, meters: Meters) -> None:
    """Take excerpts for as long as the filters follow an echo, and yet leave much of it."""
    excerpts, active = state.excerpts, meters.active_samples
    if meters.linear_energy < 10 ** (-REMOVED_DB / 10) * meters.active_energy or not is_held(state.channels[0].lock):
        drop_excerpts(excerpts, active)
    elif active >= excerpts.due and state.tracker.playing:
        take_excerpt(excerpts, state.tracker, state.channels[0].filters.steady.weights, convergence_of(state), active)


@kernel
def default_block(
    state: DefaultCanceller, mic: Matrix, far_end: Matrix, linear: Matrix, out: Matrix, stopwatch: Stopwatch
) -> None:
    begin_block(state, mic, far_end, stopwatch)
    for m in range(len(mic)):
        cancel_linearly(state, m, mic[m], linear[m], stopwatch)
    state.talk, state.sound, state.trusted = 0.0, 0.0, True
    if len(state.beamformer):
        take_beam(state, mic, linear, state.suppressors[0].front_end)
        lap(stopwatch, BEAM)
        _suppress(state, 0, state.channels[state.reference], linear[state.reference], out[0])
    else:
        for m in range(len(mic)):
            take_microphone(state, m, mic[m], linear[m], state.suppressors[m].front_end)
            _suppress(state, m, state.channels[m], linear[m], out[m])
    lap(stopwatch, SUPPRESSOR)
    _note_failing(state)
    follow_drift(state.tracker)
