"""The far end's recent short-time powers, unaligned. All microphones' suppressors share them."""

import math

from rtaec.dsp.delay.read_position import read_block
from rtaec.dsp.maths.fft import forward
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.vectors import TINY, clear, fill, mean, multiply
from rtaec.dsp.suppress.framing import Framing, analyse
from rtaec.dsp.suppress.running_power import SILENT, RunningPower, follow
from rtaec.dsp.suppress.scales import BINS, COARSE, Pooling, pool, pooling
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, larger, load, store
from rtaec.jit.state import Matrix, State, Vector, filled, zeros

AROUND_FRAMES = 12  # that sample the audio around a doubtful position: about one a syllable
AROUND_EVERY = 8  # frames between two such looks
HOLD_S = 0.15  # decay time of the held powers: they bridge a usual delay that has not been found yet


class FarFrames(State):
    framing: Framing
    powers: Matrix  # (ring, BINS), summed over the loudspeakers
    bands: Matrix  # (ring, COARSE)
    held: Matrix  # (ring, COARSE): recent peaks of the bands
    around: Vector  # the bands' mean around a queued far end's position while that is in doubt; else zero
    around_bins: Vector  # scratch
    around_at: int  # the frame count from which on that is out of date
    count: int  # frames so far
    silent_frames: int  # the newest in a row that were digital silence
    opened_playing: bool  # it may have been playing before the stream began
    longest: int  # the largest lag in frames that the rings reach
    tail: float  # the filter's length in frames
    level: RunningPower
    coarse_pool: Pooling
    keep: float

    def __init__(self, loudspeakers: int, block: int, hop: int, rate: int, longest: int, tail: int) -> None:
        self.framing, self.level = Framing(loudspeakers, block, hop, rate), RunningPower(hop / rate)
        self.longest, self.tail = -(-(longest + tail) // hop) + 1, tail / hop
        ring = self.longest + block // hop + 2
        self.powers, self.bands, self.held = (filled(TINY, ring, size) for size in (BINS, COARSE, COARSE))
        self.coarse_pool, self.around, self.around_bins = pooling(COARSE), zeros(COARSE), zeros(BINS)
        self.keep = math.exp(-hop / rate / HOLD_S)


@kernel
def _add_power(spectrum: Matrix, weight: float, power: Vector) -> None:
    re, im, by = spectrum[0], spectrum[1], f32(weight)
    for k in range(min(BINS, len(re))):
        power[k] += by * (re[k] * re[k] + im[k] * im[k])


@kernel
def look_around(far: FarFrames, history: History, back: int, doubtful: bool) -> None:
    """Call before each block of a queued far end. The echo may be of anything from `back` samples ago on."""
    if not doubtful:
        clear(far.around)
        far.around_at = 0
    elif far.count >= far.around_at:
        framing, power, far.around_at = far.framing, far.around_bins, far.count + AROUND_EVERY
        first, last = history.now - back, min(history.now + history.ahead, history.end - history.shift)
        clear(power)
        for number in range(AROUND_FRAMES if last > first else 0):
            for channel in range(len(history.samples)):
                frame = span(history, channel, last - (last - first) * number // AROUND_FRAMES, len(framing.analysis))
                multiply(frame, framing.analysis, framing.fft.time[0])
                forward(framing.fft, framing.fft.time[:1], framing.spectra[:1])
                _add_power(framing.spectra[0], 1 / AROUND_FRAMES, power)
        pool(far.coarse_pool, power, far.around)
        far.opened_playing |= far.count == 0 and mean(far.around) > SILENT


@kernel
def take_far_end(far: FarFrames, block: Matrix) -> None:
    framing, ring = far.framing, len(far.powers)
    analyse(framing, block)
    for hop in range(framing.hops):
        slot, last = far.count % ring, (far.count - 1) % ring
        power = far.powers[slot]
        fill(power, TINY)
        for row in range(hop, len(framing.spectra), framing.hops):
            _add_power(framing.spectra[row], 1.0, power)
        follow(far.level, power)
        far.silent_frames = far.silent_frames + 1 if mean(power) + mean(far.around) < SILENT else 0
        pool(far.coarse_pool, power, far.bands[slot])
        bands = larger(load(far.bands, slot * COARSE), load(far.around, 0))
        store(far.held, slot * COARSE, larger(bands, far.keep * load(far.held, last * COARSE)))
        far.count += 1


@kernel
def take_again(far: FarFrames, history: History, block: Matrix) -> None:
    """In place of `take_far_end` once the far end's position has moved. It leaves the newest block in `block`."""
    blocks, level = len(far.powers) // far.framing.hops + 1, far.level
    weight, power, lasting = level.weight, level.power, level.lasting
    far.count -= blocks * far.framing.hops
    for age in range(blocks, -1, -1):
        if age == 0 and weight > 0:  # the level has heard as much already
            level.weight, level.power, level.lasting = weight, power, lasting
        read_block(history, history.now - age * block.shape[1], block)
        take_far_end(far, block)


@kernel
def prolong(far: FarFrames, frame: int, lag: float, keep: float, played: Vector) -> None:
    """Let `played` decay by `keep`, and raise it to the powers `lag` frames before the frame of this number."""
    lag = min(max(lag, 0.0), far.longest)
    ring, whole = len(far.powers), int(lag)
    newer, older, share = (frame - whole) % ring * BINS, (frame - whole - 1) % ring * BINS, lag - whole
    for k in range(0, BINS, LANES):
        power = (1 - share) * load(far.powers, newer + k) + share * load(far.powers, older + k)
        store(played, k, larger(power, keep * load(played, k)))
