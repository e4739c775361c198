"""Whether a sound that the far end has after the microphone is an echo, or the user's returned voice.

Only an echo may be waited for. A room *rings*: the cross-correlation has more power just after its peak than just
before. A returned voice rings by chance alone, and three things speak for one: a turn of the other side went unheard,
the far end's version is the softer, or the two versions hardly differ. The first two ask for more ringing, and the last
rules an echo out.
"""

import math

from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

CERTAIN = 8  # estimates that show a far end to be late; a chance peak lasts for a few
SAME_S = 0.03  # estimates within this time are of one sound, since a room's reflections take turns as its onset
LEAST_SOUND_S = 1.0  # of far end, from which on a returned voice rings by no more than about 3 dB
CLEAR_RINGING_DB = 4.5  # which it has not been seen to reach
DOUBT_DB = 2.0  # of ringing that each doubt asks for
LOUDER_DB = 3.0  # a microphone this far above the far end is a doubt: most echoes are softer than their source
UNHEARD_S = 0.5  # of far end that the microphone lacks, which is more than a lost packet or a click
ALIKE_DB = -12.0  # a mean residual with no echo path, which rules an echo out; real devices stay above -7
LEAST_RESIDUAL = 1e-3  # one window that is exactly alike counts no more than this
UNRELATED = 0.96  # a residual that shows a window not to hold the sound at all
SHARED = 0.7  # and one that shows it to be mostly that sound
DRY_DB, DRY_ESTIMATES = 1.0, 4  # a sound that rings less, with no doubt, in so many estimates is likely a return
RETURNING_S = 0.6  # for which it counts as going on: a pause between words


class Lateness(State):
    samples: float  # by which the far end was last seen after the microphone
    count: int  # such estimates, less the others since
    ringing_db: float  # their mean
    compared_at: int  # the sample number at which the two versions were last compared
    newest_residual: float  # what that left
    shared_at: int  # when they were last found much the same
    windows: int  # comparisons that found the sound in both,
    sound_s: float  # the time that they have covered,
    residual_db: float  # and their means: what the far end leaves of the microphone with no echo path,
    gain_db: float  # and at what gain
    unheard_s: float  # of recent far end that the microphone lacks at this delay and gain

    @property
    def certain_samples(self) -> float:
        return self.samples if self.count >= CERTAIN else 0.0


@kernel
def forget_lateness(state: Lateness) -> None:
    state.count = 0
    state.windows = 0
    state.sound_s = 0.0
    state.unheard_s = 0.0


@kernel
def note_in_time(state: Lateness) -> None:
    """Take in an estimate of an echo that comes after its far end."""
    state.count -= 1
    if state.count <= 0:
        forget_lateness(state)


@kernel
def note_late(state: Lateness, samples: float, ringing_db: float, same: float) -> None:
    """Take in an estimate of a sound that the far end has so much later. A change by more than `same` starts afresh."""
    if abs(samples - state.samples) > same:
        forget_lateness(state)
    state.samples = samples
    state.count = min(2 * CERTAIN, state.count + 1)
    state.ringing_db += (ringing_db - state.ringing_db) / state.count


@kernel
def note_comparison(state: Lateness, residual: float, gain: float, seconds: float) -> None:
    """Take in the fit of the far end to the microphone with no echo path, which stands for so many seconds."""
    state.newest_residual = residual
    if residual >= UNRELATED:
        return
    if residual < SHARED:
        state.shared_at = state.compared_at
    state.sound_s += seconds
    state.windows = min(2 * CERTAIN, state.windows + 1)
    state.residual_db += (10 * math.log10(residual + LEAST_RESIDUAL) - state.residual_db) / state.windows
    state.gain_db += (20 * math.log10(abs(gain)) - state.gain_db) / state.windows


@kernel
def _doubt_db(state: Lateness) -> float:
    doubt_db = 0.0
    if state.unheard_s >= UNHEARD_S:
        doubt_db += DOUBT_DB
    if state.gain_db > LOUDER_DB:
        doubt_db += DOUBT_DB
    return doubt_db


@kernel
def rings_like_an_echo(state: Lateness, ringing_db: float) -> bool:
    """`ringing_db` is enough if there is no doubt."""
    if state.count < CERTAIN or state.sound_s < LEAST_SOUND_S or state.residual_db < ALIKE_DB:
        return False
    return state.ringing_db >= ringing_db + _doubt_db(state)


@kernel
def is_voice_returning(state: Lateness, now: int, rate: int) -> bool:
    """Whether the far end probably repeats what the microphone hears just now."""
    is_dry = state.ringing_db < DRY_DB + _doubt_db(state) or state.residual_db < ALIKE_DB
    return is_dry and state.count >= DRY_ESTIMATES and state.windows > 0 and now - state.shared_at < RETURNING_S * rate


@kernel
def has_return_ended(state: Lateness, now: int, rate: int) -> bool:
    """Call after a comparison while the far end plays. True once, when that has begun to play something else."""
    if state.newest_residual < UNRELATED or not is_voice_returning(state, now, rate):
        return False
    state.shared_at = now - int(RETURNING_S * rate)
    return True


@kernel
def rings_in_few_estimates(state: Lateness, ringing_db: float) -> bool:
    """For a queued far end, which cannot hold a voice that is yet to be said. Few estimates count less."""
    return state.ringing_db * state.count / (state.count + 1) >= ringing_db
