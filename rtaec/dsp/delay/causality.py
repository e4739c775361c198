"""Whether a sound that both signals hold is an echo, or the user's own voice that the other side returns.

The order in time does not tell, since either signal may be handed over late. The verdict is the log of the odds for an
echo: the sum of a few cues, each with a weight and a limit. A cue of zero says nothing: pass that for an unknown one.
"""

from rtaec.jit.kernels import entry

SURE = 2.0  # log odds from which it is an echo, and below whose negative it is a return; between them it is unclear

# Each cue's weight, and the size beyond which it counts no more.
RINGING = (1.4, 4.0)
UNHEARD = (-14.0, 0.25)
UNPLAYED = (14.0, 0.15)


@entry
def echo_log_odds(ringing_db: float, unheard: float, unplayed: float) -> float:
    """`ringing_db` is the cross-correlation's power just after its peak over that just before: a room rings after its
    source. `unheard` is the share of the far end's sound that the microphone lacks, and `unplayed` the share of the
    microphone's that the far end lacks: all of a source is in its copy.
    """
    ringing = RINGING[0] * max(-RINGING[1], min(ringing_db, RINGING[1]))
    return ringing + UNHEARD[0] * min(unheard, UNHEARD[1]) + UNPLAYED[0] * min(unplayed, UNPLAYED[1])
