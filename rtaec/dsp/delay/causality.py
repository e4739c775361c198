"""Whether a sound that both signals hold is an echo, or the user's own voice that the other side returns.

The order in time does not tell, since either signal may be handed over late. The verdict is the log of the odds for an
echo: the sum of a few cues, each with a weight and a limit. A cue of zero says nothing: pass that for an unknown one.
"""

from rtaec.jit.kernels import entry, inlined

SURE = 2.0  # log odds from which it is an echo, and below whose negative it is a return; between them it is unclear

# For each cue in turn, the size beyond which it counts no more. None is proof: loudspeakers may be muted for a while.
LIMITS = (5.0, 0.25, 0.15, 16.0, 10.0, 1.0)
WEIGHTS = (1.33, -12.65, 17.14, -0.27, -0.08, -4.04)  # by logistic regression: python -m tools.causality


@inlined
def _term(cue: int, value: float) -> float:
    return WEIGHTS[cue] * max(-LIMITS[cue], min(value, LIMITS[cue]))


@entry
def echo_log_odds(ringing_db: float, unheard: float, unplayed: float) -> float:
    """`ringing_db` is the cross-correlation's power just after its peak over that just before: a room rings after its
    source. `unheard` is the share of the far end's sound that the microphone lacks, and `unplayed` the share of the
    microphone's that the far end lacks: all of a source is in its copy.
    """
    return _term(0, ringing_db) + _term(1, unheard) + _term(2, unplayed)


@entry
def context_log_odds(fainter_db: float, gain_db: float, precedes: float) -> float:
    """What a whole recording adds to that. A copy is mostly softer than its source: `fainter_db` is by how much the
    sound stands out less in the far end than in the microphone, and `gain_db` its level there over the far end's.
    `precedes` is 1 if sound is also shared at a greater delay meanwhile: a return has less delay than the echo.
    """
    return _term(3, fainter_db) + _term(4, gain_db) + _term(5, precedes)
