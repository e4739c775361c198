"""The default canceller's block: align the far end -> Kalman filters -> bank -> suppress."""

from rtaec.dsp.alignment import Alignment
from rtaec.dsp.channel import Channel, filter_block, watch
from rtaec.dsp.compiler import inlined
from rtaec.dsp.drift import DriftLoop, observe_timing, steer
from rtaec.dsp.far_end import FarEnd, advance
from rtaec.dsp.guard import is_cancelling, subtract
from rtaec.dsp.history import History, push
from rtaec.dsp.presumption import presumed_share
from rtaec.dsp.prior import aid, mix_in
from rtaec.dsp.recovery import recover
from rtaec.dsp.replay import Replay
from rtaec.dsp.state import Matrix, State
from rtaec.dsp.stopwatch import BANK, DELAY, FAR_END, GUARDS, KALMAN, SUPPRESSOR, Stopwatch, lap
from rtaec.dsp.suppressor import suppress
from rtaec.dsp.vectors import copy


class Adaptive(State):
    far: FarEnd
    mics: History
    channels: list[Channel]
    alignment: Alignment
    replay: Replay
    drift: list[DriftLoop]  # none if drift is not to be corrected

    def __init__(self, far: FarEnd, mics: History, channels: list[Channel], alignment: Alignment) -> None:
        self.far, self.mics, self.channels, self.alignment, self.drift = far, mics, channels, alignment, []
        self.replay = Replay(len(far.window), alignment.block, alignment.tail, alignment.rate)


@inlined
def adaptive_block(
    state: Adaptive, mic: Matrix, far_end: Matrix, linear: Matrix, out: Matrix, stopwatch: Stopwatch
) -> float:
    """Returns the probability that the near end is talking."""
    talk = 0.0
    far, mics = state.far, state.mics
    push(far.history, far_end)
    push(mics, mic)
    recover(state.alignment, state.replay, far, mics, state.channels)
    lap(stopwatch, DELAY)
    advance(far, mics.now)
    lap(stopwatch, FAR_END)
    for m in range(len(mic)):
        channel = state.channels[m]
        aided = len(channel.prior) > 0 and channel.locked
        if aided:
            aid(channel.prior[0], channel.filters, state.alignment.onset)
            lap(stopwatch, BANK)
        filter_block(channel, far, mic[m], mics.now, aided)
        lap(stopwatch, KALMAN)
        if aided:
            mix_in(channel.prior[0], channel.filters)
            lap(stopwatch, BANK)
        watch(channel, mic[m], mics.now)
        if len(state.drift) and channel.locked and channel.sounding and channel.lost_samples == 0:
            observe_timing(state.drift[0], channel.filters, mic[m])
        subtract(channel.guard, channel.filters, mic[m], channel.locked, linear[m])
        lap(stopwatch, GUARDS)
        has_echo = channel.locked or mics.now < channel.searching_until or is_cancelling(channel.guard)
        opening = mics.now <= channel.presumption.opening
        presumed = presumed_share(channel.presumption, far.history, mics, m) if opening or not has_echo else 0.0
        copy(linear[m], out[m])
        suppress(channel.suppressor, channel.filters, far, mic[m], has_echo, presumed, out[m])
        talk = max(talk, channel.suppressor.residual.talk)
        lap(stopwatch, SUPPRESSOR)
    if len(state.drift):
        steer(state.drift[0], far, state.alignment.longest)
    return talk
