"""Joining two streams: what the loudspeaker's callback played, read at the rate and pace of the microphone's.

The loudspeaker gets its audio untouched. Only the canceller's copy is resampled.
"""

import math

import numpy as np

from rtaec.dsp.maths.sinc import sinc_table
from rtaec.dsp.maths.vectors import clear
from rtaec.jit.atomics import acquire, release
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Indices, Matrix, State, Vector, zeros
from rtaec.live.realtime.follower import Follower, follow, note_dropout, note_sound

KEPT_S = 1.0  # of played audio; a microphone that is later than this has had a dropout
PATIENCE_S = 0.2  # for which the microphone waits for a late loudspeaker, before that counts as silent
LEAST_ROOM_S = 0.02  # between far end and echo, for the follower; a shorter buffer makes the microphone wait the rest
AUDIBLE = 0.01  # a far end that peaks below this leaves too little echo to time
ZEROS = 32  # of the sinc on each side. With the next two: flat to 89% of the lower band, and aliases 70 dB down
CUTOFF = 0.96
KAISER_BETA = 7.0
PHASES = 128  # table rows per frame; interpolating between them is exact to -80 dB
PLAYED, ORIGIN_NS, DROPOUTS, READY = range(4)  # the counters; the microphone's callback writes the last


def _sinc_table(band: float) -> Matrix:
    """(phase, tap) of a low-pass at `band` times the played audio's Nyquist frequency."""
    return sinc_table(math.ceil(ZEROS / band), PHASES, CUTOFF * band, KAISER_BETA)


class Join(State):
    tape: Matrix  # (loudspeakers, frames): a ring, written twice over so that every stretch is contiguous
    counters: Indices
    rate: int  # the loudspeaker's
    mic_rate: int
    buffer: int  # played frames that the device holds
    behind: int  # and by how many the far end is read behind the loudspeaker's callback
    # The rest belongs to the microphone's callback.
    follower: Follower
    position: int  # in played frames, of the next microphone frame; one float would lose precision within weeks
    fraction: float
    dropouts: int  # the loudspeaker's, as last seen
    table: Matrix
    taps: Vector

    def __init__(self, loudspeakers: int, rate: int, mic_rate: int, period: int, buffer_s: float) -> None:
        self.rate, self.mic_rate, self.buffer = rate, mic_rate, round(buffer_s * rate)
        self.tape = zeros(loudspeakers, 2 * round((KEPT_S + buffer_s) * rate))
        self.counters, self.follower = np.zeros(4, np.int64), Follower()
        self.table = _sinc_table(min(1.0, mic_rate / rate))
        self.taps = zeros(self.table.shape[1])
        self.behind = period + len(self.taps) // 2 - round(max(0, LEAST_ROOM_S - buffer_s) * rate)


@kernel
def append(join: Join, frames: Matrix) -> None:
    played, size = join.counters[PLAYED], join.tape.shape[1] // 2
    for i in range(len(frames)):
        at = (played + i) % size
        for channel in range(len(join.tape)):
            join.tape[channel, at] = join.tape[channel, at + size] = frames[i, channel]
    release(join.counters, PLAYED, played + len(frames))


@kernel
def stamp(join: Join, count: int, dropout: bool, time_s: float) -> None:
    """The stream that is written has had `count` frames by this time."""
    release(join.counters, ORIGIN_NS, int(1e9 * (time_s - count / join.rate)))
    release(join.counters, DROPOUTS, join.counters[DROPOUTS] + dropout)


@kernel
def record_played(join: Join, frames: Matrix, dropout: bool, time_s: float) -> None:
    """For the loudspeaker's callback."""
    stamp(join, join.counters[PLAYED] + len(frames), dropout, time_s)
    append(join, frames)


@kernel
def step(join: Join) -> float:
    """Played frames per microphone frame."""
    return join.rate / join.mic_rate * (1 + join.follower.ratio)


@kernel
def move(join: Join, frames: float) -> None:
    whole = math.floor(join.fraction + frames)
    join.position, join.fraction = join.position + whole, join.fraction + frames - whole


@kernel
def keep_pace(join: Join, arrived: int, waiting: int, dropout: bool, time_s: float) -> bool:
    """For the microphone's callback, with `arrived` new frames among `waiting`. False until the two are joined.

    The newest microphone frame is paired with the newest played frame that is always there by then. The echo thus
    comes about one device buffer after its far end, which is the room that the follower has.
    """
    counters, follower = join.counters, join.follower
    played, dropouts = acquire(counters, PLAYED), acquire(counters, DROPOUTS)
    if played:
        if dropout or dropouts != join.dropouts:
            join.dropouts = dropouts
            note_dropout(follower)
        # Counts alone move in whole periods, which at 100 ppm is once in 100 s. The clock fills in between.
        since = (time_s - 1e-9 * acquire(counters, ORIGIN_NS)) * join.rate - played
        newest = played + min(float(join.buffer), max(0.0, since)) - join.behind
        lead = newest - join.position - join.fraction - waiting * step(join)
        move(join, follow(follower, lead / join.rate, arrived / join.mic_rate) * join.rate)
    if follower.windows:
        release(counters, READY, 1)
    else:
        move(join, waiting * step(join))
    return follower.windows > 0


@kernel
def is_ready(join: Join) -> bool:
    """Until then the loudspeaker is silent, so that no sound is played which could not be cancelled."""
    return acquire(join.counters, READY) > 0


@kernel
def read_present(join: Join, out: Matrix) -> int:
    """Fill the start of `out` as far as the played audio reaches; returns how many frames that was."""
    taps, stride, size = join.taps, step(join), join.tape.shape[1] // 2
    last = acquire(join.counters, PLAYED) - len(taps) // 2
    for i in range(len(out)):
        if join.position >= last:
            return i
        phase = min(PHASES - 1, int(join.fraction * PHASES))
        before, after, share = join.table[phase], join.table[phase + 1], f32(join.fraction * PHASES - phase)
        for tap in range(len(taps)):
            taps[tap] = before[tap] + share * (after[tap] - before[tap])
        for channel in range(len(join.tape)):
            source, total = join.tape[channel, (join.position + 1 - len(taps) // 2) % size :], f32(0)
            for tap in range(len(taps)):
                total += taps[tap] * source[tap]
            out[i, channel] = total
            if abs(total) > AUDIBLE:
                note_sound(join.follower)
        move(join, stride)
    return len(out)


@kernel
def read_played(join: Join, waiting: int, out: Matrix) -> int:
    """Fill the start of `out` with the far end of the oldest `waiting` microphone frames; returns for how many."""
    present = read_present(join, out[:waiting])
    silent = max(0, min(waiting - int(PATIENCE_S * join.mic_rate), len(out)) - present)
    clear(out[present : present + silent])
    return present + silent
