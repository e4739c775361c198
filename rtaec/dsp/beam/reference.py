"""Which microphone the beam is to sound like: the first, unless another is clearly better."""

import math

from rtaec.dsp.beam.loudness import Loudness, is_faint, note_power, update_loudness
from rtaec.dsp.maths.vectors import TINY
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.simd import LANES, load, log2, total
from rtaec.jit.state import Array4, Matrix, State, Vector, zeros

FIRST_BIN, STOP_BIN = LANES, 7 * LANES  # 0.5 to 3.5 kHz: speech without rumble, at every rate
MARGIN_DB = 6.0  # by which another must be better, since a change is audible
LEAST_CLARITY = 0.02  # voice over rest in a bin; less is only what the mask lets through of the rest
SILENT = 1e-7  # share of the loudest microphone's power under which one is switched off
LEVEL_MEMORY_S = 0.15  # of the mean about which a level swings: a syllable
SWING_MEMORY_S = 0.5  # of that swing's mean size
LARGEST_SWING_DB = 6.0  # one frame counts as no more, so that a click does not prove the others deaf
LIVELY_DB = 1.5  # a mean swing that steady noise does not reach
DEAF_SHARE = 0.3  # of the liveliest microphone's swing, under which one only hisses or hums
FLAT_SAMPLES = 3  # at a microphone's highest peak in one block, which mean that it clips there
CLIPPING_SHARE = 0.05  # of blocks, which costs a microphone 6 dB; so does each doubling, so like clipping is a tie
CLIPPING_MEMORY_S = 3.0  # it outlasts a pause
DEAD_DB = 1000.0  # the penalty of a dead microphone: more than any other score
DB_PER_OCTAVE = 10 * math.log10(2)


class Reference(State):
    microphone: int  # the result
    loudness: Loudness
    powers: Vector  # per microphone: in the last block
    levels_db: Vector  # recent
    swings_db: Vector
    peaks: Vector  # the largest sample so far
    clipping: Vector  # recent share of blocks
    scores_db: Vector
    level_pace: float
    swing_pace: float
    clipping_pace: float

    def __init__(self, microphones: int, block_s: float) -> None:
        self.loudness = Loudness(microphones, block_s)
        self.powers, self.levels_db, self.swings_db, self.peaks, self.clipping, self.scores_db = (
            zeros(microphones) for _ in range(6)
        )
        self.level_pace, self.swing_pace, self.clipping_pace = (
            1 - math.exp(-block_s / seconds) for seconds in (LEVEL_MEMORY_S, SWING_MEMORY_S, CLIPPING_MEMORY_S)
        )


@kernel
def _clips(state: Reference, m: int, samples: Vector) -> bool:
    """At any level, since a gain may follow the converter."""
    peak, flat = state.peaks[m], 0
    for i in range(len(samples)):
        flat += abs(samples[i]) >= peak
    if flat:
        for i in range(len(samples)):
            peak = max(peak, abs(samples[i]))
        flat = 0
        for i in range(len(samples)):
            flat += abs(samples[i]) == peak
    state.peaks[m] = peak
    return flat >= FLAT_SAMPLES and peak > 0


@kernel
def watch_microphone(state: Reference, m: int, samples: Vector, error: Matrix, echo: Matrix) -> None:
    """Take in a block, and the spectra of its last frame."""
    power = error_power = echo_power = f32(TINY)
    for part in range(2):
        left, estimated = error[part, FIRST_BIN:STOP_BIN], echo[part, FIRST_BIN:STOP_BIN]
        for k in range(len(left)):
            power += (left[k] + estimated[k]) * (left[k] + estimated[k])
            error_power += left[k] * left[k]
            echo_power += estimated[k] * estimated[k]
    note_power(state.loudness, m, error_power, echo_power)
    level_db = 10 * math.log10(power)
    swing_db = min(LARGEST_SWING_DB, max(-LARGEST_SWING_DB, level_db - state.levels_db[m]))
    state.powers[m], state.levels_db[m] = power, level_db - (1 - state.level_pace) * swing_db
    state.swings_db[m] += state.swing_pace * (abs(swing_db) - state.swings_db[m]) + TINY
    state.clipping[m] += state.clipping_pace * (_clips(state, m, samples) - state.clipping[m]) + TINY


@kernel
def _clarity_db(voice: Array4, rest: Array4, m: int) -> float:
    """The mean over the bins of a microphone's voice over the rest."""
    octaves = 0.0
    for strip in range(FIRST_BIN // LANES, STOP_BIN // LANES):
        octaves += total(log2(load(voice[strip, m, m], 0) / (load(rest[strip, m, m], 0) + TINY) + LEAST_CLARITY))
    return DB_PER_OCTAVE * octaves / (STOP_BIN - FIRST_BIN)


@kernel
def choose_reference(state: Reference, voice: Array4, rest: Array4) -> bool:
    """True if it has changed. The covariances cannot show a dead reference, since its mask finds no voice."""
    scores, loudest, liveliest, best = state.scores_db, 0.0, 0.0, state.microphone
    update_loudness(state.loudness)
    for m in range(len(scores)):
        loudest = max(loudest, state.powers[m])
    for m in range(len(scores)):
        liveliest = max(liveliest, state.swings_db[m] * (state.powers[m] >= SILENT * loudest))
    for m in range(len(scores)):
        deaf = liveliest > LIVELY_DB and state.swings_db[m] < DEAF_SHARE * liveliest
        dead = deaf or state.powers[m] < SILENT * loudest or is_faint(state.loudness, m)
        clipping_db = 20 * math.log10(1 + state.clipping[m] / CLIPPING_SHARE)
        scores[m] = -DEAD_DB if dead else _clarity_db(voice, rest, m) - clipping_db
    for m in range(len(scores)):
        if scores[m] > max(scores[best], scores[state.microphone] + MARGIN_DB):
            best = m
    changed, state.microphone = best != state.microphone, best
    return changed
