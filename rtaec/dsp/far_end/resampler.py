"""Resampling a sound's pieces into the inbox's ring as they come, and holding nothing back.

A streaming resampler keeps its last milliseconds until more comes, which at a reply's end is never. Here each result
ends as if silence followed, and the next one writes that end again.
"""

import math

from rtaec.dsp.maths.sinc import fill_sincs
from rtaec.dsp.maths.vectors import clear, copy
from rtaec.dsp.meters import silence_invalid
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.memory import reserved
from rtaec.jit.simd import LANES, load, splat, total
from rtaec.jit.state import Matrix, State, Vector

RATE_RANGE_HZ = (1000, 384_000)  # of the pieces
REACH = 48  # samples of the lower rate to either side. With the next two, 90% of the band passes,
CUTOFF, BETA = 0.95, 8.0  # and what would alias is 75 dB down
PHASES = 2048  # per sample of the lower rate, at most; their step is 66 dB below a full-band signal
STRIDE = 1024  # frames that are taken at a time


class Resampler(State):
    rate: int  # of the sound
    new_rate: int
    step: int  # frames in, for so many out
    new_step: int
    taps: int
    origin: int  # the ring's position for the sound's first frame
    taken: int  # frames of the sound so far
    settled: int  # the position before which the next piece changes nothing
    end: int  # the position after the last frame that was written
    invalid: int  # samples that were silenced, of all sounds
    recent: Matrix  # (channels, frames): the past that is still needed, a stride, and room for silence

    def __init__(self, new_rate: int, channels: int) -> None:
        widest_reach = math.ceil(REACH * max(1, RATE_RANGE_HZ[1] / new_rate)) + LANES
        self.new_rate, self.recent = new_rate, reserved(channels, STRIDE + 3 * widest_reach)


@kernel
def _common_divisor(a: int, b: int) -> int:
    while b:
        a, b = b, a % b
    return a


@kernel
def _taps(rate: int, new_rate: int) -> int:
    """Whole vectors of them."""
    lower = min(rate, new_rate)
    return LANES * -(-2 * REACH * rate // (LANES * lower))


@entry
def table_size(rate: int, new_rate: int) -> int:
    """The floats in the table for these rates."""
    if rate == new_rate:
        return 0
    exact, enough = new_rate // _common_divisor(rate, new_rate), -(-PHASES * min(rate, new_rate) // rate)
    return (min(exact, enough) + 1) * _taps(rate, new_rate)


@entry
def fill_table(rate: int, new_rate: int, table: Vector) -> None:
    if rate != new_rate:
        taps = _taps(rate, new_rate)
        fill_sincs(table.reshape((len(table) // taps, taps)), CUTOFF * min(1.0, new_rate / rate), BETA)


@kernel
def begin_sound(state: Resampler, rate: int, position: int) -> None:
    common = _common_divisor(rate, state.new_rate)
    state.rate, state.step, state.new_step = rate, rate // common, state.new_rate // common
    state.taps, state.taken = _taps(rate, state.new_rate), 0
    state.origin = state.settled = state.end = position
    for channel in range(len(state.recent)):
        clear(state.recent[channel, : state.taps])


@kernel
def _settled_frames(state: Resampler, taken: int) -> int:
    """Frames of the result whose taps all lie within so many of the sound."""
    return max(0, -((state.taps // 2 - taken) * state.new_step // state.step))


@kernel
def _filter(state: Resampler, table: Vector, channel: int, first: int, stop: int, ring: Matrix) -> None:
    """Write the result's frames from `first` to `stop`."""
    row, taps, step, new_step = state.recent[channel], state.taps, state.step, state.new_step
    phases, (whole_step, part_step) = len(table) // taps - 1, divmod(step, new_step)
    whole, part = divmod(first * step, new_step)
    at, to = whole - state.taken + taps // 2 + 1, (state.origin + first) % len(ring)
    for _ in range(first, stop):
        phase, sums = part if phases == new_step else (2 * part * phases + new_step) // (2 * new_step), splat(0)
        for tap in range(0, taps, LANES):
            sums += load(table, phase * taps + tap) * load(row, at + tap)
        ring[to, channel] = total(sums)
        at, part, to = at + whole_step, part + part_step, to + 1 if to + 1 < len(ring) else 0
        if part >= new_step:
            at, part = at + 1, part - new_step


@kernel
def _resample_stride(state: Resampler, stride: Matrix, table: Vector, is_last: bool, ring: Matrix) -> None:
    count, taps, taken = len(stride), state.taps, state.taken + len(stride)
    settled = _settled_frames(state, taken)
    stop = (2 * taken * state.new_step + state.step) // (2 * state.step) if is_last else settled
    for channel in range(len(state.recent)):
        row, fresh = state.recent[channel], state.recent[channel, taps:]
        for i in range(count):
            fresh[i] = stride[i, channel]
        state.invalid += silence_invalid(fresh[:count])
        clear(fresh[count : count + taps // 2])
        _filter(state, table, channel, state.settled - state.origin, stop, ring)
        copy(row[count : count + taps], row)
    state.taken, state.settled, state.end = taken, state.origin + settled, state.origin + stop


@kernel
def _pass_on(state: Resampler, piece: Matrix, ring: Matrix) -> None:
    done = 0
    while done < len(piece):
        part = ring[(state.end + done) % len(ring) :][: len(piece) - done]
        copy(piece[done : done + len(part)], part)
        state.invalid += silence_invalid(part)
        done += len(part)
    state.settled = state.end = state.end + done


@kernel
def resample(state: Resampler, piece: Matrix, table: Vector, ring: Matrix) -> None:
    """Write the ring from the position `settled` on, up to the new `end`."""
    if state.rate == state.new_rate:
        _pass_on(state, piece, ring)
        return
    for start in range(0, len(piece), STRIDE):
        _resample_stride(state, piece[start : start + STRIDE], table, start + STRIDE >= len(piece), ring)
