"""The far end as the filter sees it: delayed by any fraction of a sample, in overlap-save spectra."""

import functools

from rtaec.dsp.maths.fft import Fft, forward
from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.sinc import fill_sinc
from rtaec.dsp.maths.vectors import copy
from rtaec.jit.kernels import entry, inlined, kernel
from rtaec.jit.simd import LANES, load, load_one, splat, store
from rtaec.jit.state import Array3, Array4, Flat, Matrix, State, Vector, zeros
from rtaec.jit.tables import computed

SINC_REACH = 16  # samples on each side; the error is below -45 dB up to 90% of the band
SINC_PHASES = 256  # table rows per sample; the step is 50 dB below a full-band signal
SINC_BETA = 4.5  # Kaiser window shape that gives the error above
STRETCH = 64  # samples read with one fraction; at 300 ppm the delay moves by 0.02 samples in that time


@entry
def _fill_delay_sincs(tables: Flat) -> None:
    """(reach, phase, tap). A delay under SINC_REACH leaves less future to read, so it gets a shorter sinc."""
    for reach in range(1, SINC_REACH + 1):
        for phase in range(SINC_PHASES):
            middle = ((reach - 1) * SINC_PHASES + phase) * 2 * SINC_REACH + SINC_REACH
            fill_sinc(tables[middle - reach : middle + reach], 1 - phase / SINC_PHASES, 1.0, SINC_BETA)


@functools.cache
def _sinc_tables() -> Array3:
    return computed(_fill_delay_sincs, SINC_REACH, SINC_PHASES, 2 * SINC_REACH)


class DelayLine(State):
    history: History
    delay: float  # samples from the far end to the filter's first tap, at the newest sample
    drift: float  # samples by which the delay grows per sample
    window: Matrix  # (loudspeakers, 2 * block): the last two aligned blocks
    spectra: Array4  # (partitions, loudspeakers, 2, bins): a ring, X of the paper
    newest: int  # the ring's newest entry; older ones follow it
    sinc: Array3
    fft: Fft

    def __init__(
        self, loudspeakers: int, block: int, partitions: int, past: int, delay: float = 0.0, room: int = 0
    ) -> None:
        """The history can grow by `room` samples, for a queued far end."""
        self.delay = delay
        self.history = History(loudspeakers, past + (partitions + 2) * block + 2 * SINC_REACH, block, room)
        self.window = zeros(loudspeakers, 2 * block)
        self.spectra = zeros(partitions, loudspeakers, 2, block + 1)
        self.sinc = _sinc_tables()
        self.fft = Fft(2 * block, loudspeakers)


@kernel
def interpolate(far: DelayLine, source: Vector, fraction: float, ahead: int, out: Vector) -> None:
    """out[i] is `source` at SINC_REACH + i - fraction, from no more than `ahead` samples after SINC_REACH + i.

    `out` must hold at least LANES samples.
    """
    phase, count = int(fraction * SINC_PHASES + 0.5), len(out)
    if phase % SINC_PHASES == 0:
        copy(source[SINC_REACH - phase // SINC_PHASES :][:count], out)
        return
    taps = far.sinc[ahead, phase]
    for start in range(0, count, LANES):
        at, even, odd = min(start, count - LANES), splat(0), splat(0)
        for tap in range(0, 2 * SINC_REACH, 2):
            even += load_one(taps, tap) * load(source, at + tap)
            odd += load_one(taps, tap + 1) * load(source, at + tap + 1)
        store(out, at, even + odd)


@kernel
def read_aligned(far: DelayLine, channel: int, stop: int, out: Vector) -> None:
    """Fill `out` with the delayed far end that belongs to the microphone samples before `stop`: whole LANES."""
    for start in range(0, len(out), STRETCH):
        part = out[start : start + STRETCH]
        end = stop - len(out) + start + len(part)
        delay = max(0.0, far.delay - far.drift * (far.history.now - end + len(part) / 2))
        whole = int(delay)
        source = span(far.history, channel, end - whole + SINC_REACH, len(part) + 2 * SINC_REACH)
        interpolate(far, source, delay - whole, min(whole, SINC_REACH - 1), part)


@kernel
def advance(far: DelayLine, stop: int) -> None:
    """Take in the block that ends at `stop`."""
    block = far.window.shape[1] // 2
    for channel in range(len(far.window)):
        window = far.window[channel]
        copy(window[block:], window[:block])
        read_aligned(far, channel, stop, window[block:])
    far.newest = (far.newest - 1) % len(far.spectra)
    forward(far.fft, far.window, far.spectra[far.newest])


@kernel
def rewind(far: DelayLine, stop: int) -> None:
    """Rebuild all spectra, at the present delay, as they were after the block that ends at `stop`."""
    block = far.window.shape[1] // 2
    for age in range(len(far.spectra), -1, -1):
        advance(far, stop - age * block)


@inlined
def partition(far: DelayLine, age: int) -> Array3:
    """The spectra (loudspeakers, 2, bins) that meet the filter's partition number `age`."""
    return far.spectra[(far.newest + age) % len(far.spectra)]
