"""The one block step, and the buffering that feeds it any number of frames.

Files, `EchoCanceller` and the live worker all call `stream`.
"""

from typing import Any

from numpy.typing import NDArray

from rtaec.dsp.default import DefaultCanceller, default_block
from rtaec.dsp.delay.read_position import read_block
from rtaec.dsp.gain_control import GainControl, control_gain
from rtaec.dsp.maths.history import History
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.meters import Meters, meter, sanitise
from rtaec.dsp.mic_copy.removal import CopyRemover, remove_copy
from rtaec.dsp.mic_delay import MicDelay, delay_mic, mute_repeat
from rtaec.dsp.paper import PaperCanceller, paper_block
from rtaec.dsp.path_change.snapshots import Snapshots
from rtaec.dsp.readings import Readings
from rtaec.dsp.stopwatch import METERS, OUTSIDE, Stopwatch, lap
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Matrix, State, zeros


class Engine(State):
    """Exactly one of `default` and `paper` holds a canceller."""

    default: list[DefaultCanceller]
    paper: list[PaperCanceller]
    copy_remover: list[CopyRemover]  # none beside `paper`
    agc: list[GainControl]  # none without automatic gain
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
        self, canceller: DefaultCanceller | PaperCanceller,
        microphones: int, loudspeakers: int, block: int, rate: int, agc_dbfs: float | None = None,
    ) -> None:  # fmt: skip
        self.canceller, self.meters = canceller, Meters(block, rate)
        self.default = [canceller] if isinstance(canceller, DefaultCanceller) else []
        self.paper = [canceller] if isinstance(canceller, PaperCanceller) else []
        self.copy_remover = [CopyRemover(loudspeakers, microphones, block, rate) for _ in self.default]
        outputs = 1 if any(default.beamformer for default in self.default) else microphones
        self.mic, self.linear, self.out = (zeros(channels, block) for channels in (microphones, microphones, outputs))
        self.agc = [] if agc_dbfs is None else [GainControl(agc_dbfs, block, rate)]
        self.far_end, self.stopwatch = zeros(loudspeakers, block), Stopwatch()
        self.mic_delay, self.played = canceller.mic_delay, canceller.far.history

    @property
    def latency(self) -> int:
        """Frames from input to output."""
        return self.mic.shape[1] - 1 + self.mic_delay.samples + self.mic_delay.later_stages

    @property
    def frames(self) -> int:
        """Taken in so far."""
        return self.meters.samples + self.filled

    def gaps(self) -> list[tuple[int, int]]:
        """The first frame and the length of each silence that a growth of the latency has put into the output."""
        pairs = self.mic_delay.gaps[: 2 * self.mic_delay.gap_count].reshape(-1, 2)
        return [(int(first) + self.mic.shape[1] - 1, int(length)) for first, length in pairs]

    def readings(self) -> Readings:
        levels = self.meters.levels(len(self.mic))
        for agc in self.agc:  # the meters come before it, so that the ERLE is not its doing
            levels = levels._replace(out_power=levels.out_power * 10 ** (agc.gain_db / 10) * agc.limit**2)
        readings = Readings(levels, self.canceller.echo_path(), self.mic_delay.samples)
        for remover in self.copy_remover:  # it delays both signals alike, so the path's times do not include that
            readings = readings._replace(mic_delay=readings.mic_delay - remover.delay, mic_copy=remover.reading())
        return readings

    def snapshots(self) -> list[Snapshots]:
        return [each for default in self.default for channel in default.channels for each in channel.snapshots]

    def bank_arrays(self) -> list[NDArray[Any]]:
        """What the block step may read of a memory-mapped bank."""
        searches = [prior.search for default in self.default for prior in default.channels[0].prior]
        projections = [projection for paper in self.paper for projection in paper.projections[:1]]
        searches += [projection.search for projection in projections]
        return [a for s in searches for a in (s.matrix, s.links)] + [p.subspace.responses for p in projections]


@kernel
def step(engine: Engine) -> None:
    """Turn the blocks `mic` and `far_end` into the block `out`."""
    mic, far_end, stopwatch = engine.mic, engine.far_end, engine.stopwatch
    lap(stopwatch, OUTSIDE)
    if engine.played.ahead:
        read_block(engine.played, engine.played.now + mic.shape[1], far_end)
    sanitise(engine.meters, mic)
    sanitise(engine.meters, far_end)
    if len(engine.copy_remover) and not engine.played.ahead:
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
    mute_repeat(engine.mic_delay, engine.out)
    if len(engine.agc):
        control_gain(engine.agc[0], engine.out, engine.meters.talking.on, engine.meters.talk)
    lap(stopwatch, METERS)


@kernel
def _deinterleave(frames: Matrix, block: Matrix, at: int) -> None:
    for channel in range(len(block)):
        row = block[channel, at:]
        for i in range(len(frames)):
            row[i] = frames[i, channel]


@kernel
def _interleave(block: Matrix, at: int, frames: Matrix) -> None:
    for channel in range(len(block)):
        row = block[channel, at:]
        for i in range(len(frames)):
            frames[i, channel] = row[i]


@entry
def stream(engine: Engine, mic: Matrix, far_end: Matrix, out: Matrix) -> int:
    """Process (frames, channels) arrays. A block's first output leaves with its last input.

    A queued far end is in `played` already, and `far_end` is then empty. Returns the frames that are done: all, unless
    the position in such a far end has moved, so that more of it has to be laid.
    """
    block, done, shift = engine.mic.shape[1], 0, engine.played.shift
    while done < len(mic) and engine.played.shift == shift:
        at = engine.filled
        stop = min(len(mic), done + block - at)
        _deinterleave(mic[done:stop], engine.mic, at)
        _deinterleave(far_end[done:stop], engine.far_end, at)
        engine.filled = (at + stop - done) % block
        complete = engine.filled == 0
        _interleave(engine.out, at + 1, out[done : stop - complete])
        if complete:
            step(engine)
            _interleave(engine.out, 0, out[stop - 1 : stop])
        done = stop
    return done
