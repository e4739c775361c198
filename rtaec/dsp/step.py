"""The one block step. dsp/stream.py feeds it any number of frames."""

import math
from typing import Any

from numpy.typing import NDArray

from rtaec.dsp.default import DefaultCanceller, default_block, note_long_echo
from rtaec.dsp.delay.read_position import read_block
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.gain_control import GainControl, control_gain
from rtaec.dsp.maths.history import History
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.meters import Meters, meter, sanitise
from rtaec.dsp.mic_copy.removal import CopyRemover, remove_copy
from rtaec.dsp.mic_delay import MicDelay, delay_mic, mute_repeat
from rtaec.dsp.paper import PaperCanceller, paper_block
from rtaec.dsp.path_change.snapshots import Snapshots
from rtaec.dsp.stopwatch import METERS, OUTSIDE, Stopwatch, lap
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Matrix, State, zeros


class Engine(State):
    """Exactly one of `default` and `paper` holds a canceller."""

    default: list[DefaultCanceller]
    paper: list[PaperCanceller]
    copy_remover: list[CopyRemover]  # none beside `paper`
    agc: GainControl
    meters: Meters
    stopwatch: Stopwatch
    mic: Matrix  # (microphones, block)
    far_end: Matrix  # (loudspeakers, block)
    linear: Matrix  # (microphones, block): the microphone minus the echo estimate
    out: Matrix  # the same, or (1, block) for a beam
    filled: int  # frames of the next block that have arrived
    mic_delay: MicDelay
    played: History  # the far end

    def __init__(
        self, canceller: DefaultCanceller | PaperCanceller, microphones: int, loudspeakers: int, block: int, rate: int
    ) -> None:
        self.canceller, self.meters = canceller, Meters(block, rate)
        self.default = [canceller] if isinstance(canceller, DefaultCanceller) else []
        self.paper = [canceller] if isinstance(canceller, PaperCanceller) else []
        self.copy_remover = [CopyRemover(loudspeakers, microphones, block, rate) for _ in self.default]
        outputs = 1 if any(default.beamformer for default in self.default) else microphones
        self.mic, self.linear, self.out = (zeros(channels, block) for channels in (microphones, microphones, outputs))
        self.agc = GainControl(math.nan, block, rate)
        self.far_end, self.stopwatch = zeros(loudspeakers, block), Stopwatch()
        self.mic_delay, self.played = canceller.mic_delay, canceller.far.history

    def gaps(self) -> list[tuple[int, int]]:
        """The first frame and the length of each silence that a growth of the latency has put into the output."""
        pairs = self.mic_delay.gaps[: 2 * self.mic_delay.gap_count].reshape(-1, 2)
        return [(int(first) + self.mic.shape[1] - 1, int(length)) for first, length in pairs]

    def snapshots(self) -> list[Snapshots]:
        return [each for default in self.default for channel in default.channels for each in channel.snapshots]

    def bank_arrays(self) -> list[NDArray[Any]]:
        """What the block step may read of a memory-mapped bank."""
        searches = [prior.search for default in self.default for channel in default.channels for prior in channel.prior]
        projections = [projection for paper in self.paper for projection in paper.projections]
        searches += [projection.search for projection in projections]
        return [a for s in searches for a in (s.matrix, s.links)] + [p.subspace.responses for p in projections]


@kernel
def step(engine: Engine) -> None:
    """Turn the blocks `mic` and `far_end` into the block `out`."""
    mic, far_end, stopwatch = engine.mic, engine.far_end, engine.stopwatch
    lap(stopwatch, OUTSIDE)
    is_queued = len(engine.default) > 0 and engine.default[0].tracker.kind == QUEUED
    if is_queued:
        read_block(engine.played, engine.played.now + mic.shape[1], far_end)
    sanitise(engine.meters, mic)
    sanitise(engine.meters, far_end)
    if len(engine.copy_remover) and not is_queued:
        remove_copy(engine.copy_remover[0], mic, far_end, engine.mic_delay)
    delay_mic(engine.mic_delay, mic)
    lap(stopwatch, METERS)
    if len(engine.default):
        default_block(engine.default[0], mic, far_end, engine.linear, engine.out, stopwatch)
        talk, sound, trusted = engine.default[0].talk, engine.default[0].sound, engine.default[0].trusted
    else:
        paper_block(engine.paper[0], mic, far_end, engine.linear, stopwatch)
        copy(engine.linear, engine.out)
        talk, sound, trusted = 0.0, 0.0, False
    first = mic[engine.default[0].reference if len(engine.default) else 0]
    meter(engine.meters, mic, first, far_end, engine.linear, engine.out, talk, sound, trusted)
    if len(engine.default):
        note_long_echo(engine.default[0], engine.meters)
    mute_repeat(engine.mic_delay, engine.out)
    control_gain(engine.agc, engine.out, engine.meters.talking.on, engine.meters.talk)
    lap(stopwatch, METERS)
