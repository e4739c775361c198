"""The evidence that a far end comes after its echo, and is no return of the user's voice."""

from rtaec.dsp.delay.causality import echo_log_odds
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

CERTAIN = 8  # estimates, about a second's, that show a far end to be late; a chance peak lasts for a few
COPY_DB = -8.0  # the ringing that an exact copy counts as, since no loudspeaker gives one


class Lateness(State):
    samples: float  # by which the far end was last seen after the microphone
    count: int  # such estimates, less the others since
    ringing_db: float  # their mean
    unheard: float  # recent share of the far end's activity around which the microphone was silent

    @property
    def certain_samples(self) -> float:
        return self.samples if self.count >= CERTAIN else 0.0


@kernel
def note_estimate(state: Lateness, late: bool, onset: float, ringing_db: float) -> None:
    state.count = min(2 * CERTAIN, max(0, state.count + (1 if late else -1)))
    if late:
        state.samples = -onset
        state.ringing_db += (ringing_db - state.ringing_db) / state.count


@kernel
def note_copy(state: Lateness) -> None:
    state.ringing_db = COPY_DB


@kernel
def note_activity(state: Lateness, heard: bool, pace: float) -> None:
    state.unheard += pace * ((not heard) - state.unheard)


@kernel
def forget_lateness(state: Lateness) -> None:
    state.count = 0


@kernel
def late_log_odds(state: Lateness) -> float:
    """For an echo. Few estimates count less."""
    return echo_log_odds(state.ringing_db * state.count / (state.count + 1), state.unheard, 0.0)
