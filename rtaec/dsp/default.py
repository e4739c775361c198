"""The default canceller's block: align the far end -> Kalman filters -> bank -> suppress."""

from rtaec.dsp.align.delay_control import DelayControl
from rtaec.dsp.align.delay_line import DelayLine, advance
from rtaec.dsp.align.drift import LARGEST_DRIFT, DriftLoop, observe_timing, steer
from rtaec.dsp.kalman.output_guard import subtract
from rtaec.dsp.kalman.pair import STEADY
from rtaec.dsp.maths.history import History, push
from rtaec.dsp.maths.taps import impulse_response
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.readings import EchoPath
from rtaec.dsp.stopwatch import BANK, DELAY, FAR_END, GUARDS, KALMAN, SUPPRESSOR, Stopwatch, lap
from rtaec.dsp.subspace.bank_prior import aid, mix_in
from rtaec.dsp.supervise.channel import Channel, filter_block, has_echo, watch
from rtaec.dsp.supervise.lock import FOLLOWING, is_held
from rtaec.dsp.supervise.supervisor import Supervisor, supervise
from rtaec.dsp.suppress.first_echo import FirstEcho, presumed_share
from rtaec.dsp.suppress.residual import be_cautious
from rtaec.dsp.suppress.suppressor import Suppressor, suppress
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, Vector


class DefaultCanceller(State):
    far: DelayLine
    mics: History
    control: DelayControl
    drift: list[DriftLoop]  # none if drift is not to be corrected
    supervisor: Supervisor
    channels: list[Channel]  # per microphone
    suppressors: list[Suppressor]
    first_echoes: list[FirstEcho]

    def __init__(
        self, far: DelayLine, mics: History, control: DelayControl, drift: list[DriftLoop],
        channels: list[Channel], suppressors: list[Suppressor],
    ) -> None:  # fmt: skip
        self.far, self.mics, self.control, self.drift = far, mics, control, drift
        self.channels, self.suppressors = channels, suppressors
        self.supervisor = Supervisor(far, mics, channels, control)
        self.first_echoes = [FirstEcho(control.block, control.rate) for _ in channels]

    def responses(self) -> list[Matrix]:
        return [impulse_response(channel.best_weights()) for channel in self.channels]

    def echo_path(self) -> EchoPath:
        far, control, channels = self.far, self.control, self.channels
        cancelling = any(channel.lock.state == FOLLOWING or channel.guard.cancelling for channel in channels)
        return EchoPath(
            convergence=min(c.filters.steady.convergence(control.rate) * c.lock.held for c in channels),
            first_tap=far.delay,
            onset=control.known_onset(far.delay),
            drift=far.drift,
            drift_at_limit=abs(far.drift) >= LARGEST_DRIFT,
            missing=not (control.found or cancelling),
            late=0.0 if cancelling else control.late,
            bank_benefit_db=max((prior.benefit_db for c in channels for prior in c.prior), default=0.0),
        )


@kernel
def _cancel(state: DefaultCanceller, channel: Channel, mic: Vector, stopwatch: Stopwatch) -> None:
    """Run the Kalman filters, with the bank's estimate beside them."""
    aided = len(channel.prior) > 0 and is_held(channel.lock)
    if aided:
        aid(channel.prior[0], channel.filters, state.control.onset)
        lap(stopwatch, BANK)
    filter_block(channel, state.far, mic, state.mics.now, aided)
    lap(stopwatch, KALMAN)
    if aided:
        mix_in(channel.prior[0], channel.filters)
        lap(stopwatch, BANK)


@kernel
def _time_echo(state: DefaultCanceller, channel: Channel, mic: Vector) -> None:
    filters, monitor = channel.filters, channel.monitor
    if len(state.drift) and is_held(channel.lock) and monitor.sounding and monitor.absent_samples == 0:
        noise, misfit = filters.steady.noise, filters.steady.misfit
        observe_timing(state.drift[0], mic, filters.steady_error, filters.errors[STEADY], filters.echo, noise, misfit)


@kernel
def _suppress(state: DefaultCanceller, m: int, mic: Vector, linear: Vector, out: Vector) -> float:
    channel, suppressor, first = state.channels[m], state.suppressors[m], state.first_echoes[m]
    if channel.lock.fell:
        be_cautious(suppressor.residual)
    known, opening = has_echo(channel), state.mics.now <= first.opening
    presumed = presumed_share(first, state.far.history, state.mics, m) if opening or not known else 0.0
    copy(linear, out)
    suppress(suppressor, channel.filters, state.far, mic, known, presumed, out)
    return suppressor.residual.talk


@kernel
def default_block(
    state: DefaultCanceller, mic: Matrix, far_end: Matrix, linear: Matrix, out: Matrix, stopwatch: Stopwatch
) -> float:
    """Returns the probability that the near end is talking."""
    push(state.far.history, far_end)
    push(state.mics, mic)
    supervise(state.supervisor)
    lap(stopwatch, DELAY)
    advance(state.far, state.mics.now)
    lap(stopwatch, FAR_END)
    talk = 0.0
    for m in range(len(mic)):
        channel = state.channels[m]
        _cancel(state, channel, mic[m], stopwatch)
        watch(channel, mic[m])
        _time_echo(state, channel, mic[m])
        subtract(channel.guard, channel.filters, mic[m], is_held(channel.lock), linear[m])
        lap(stopwatch, GUARDS)
        talk = max(talk, _suppress(state, m, mic[m], linear[m], out[m]))
        lap(stopwatch, SUPPRESSOR)
    if len(state.drift):
        steer(state.drift[0], state.far, state.control.longest)
    return talk
