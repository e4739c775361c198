"""Until an echo is found: how much of the microphone might be one that has not been noticed yet.

An echo of gain g would have been found by now if g times the summed far-end-to-microphone power
ratio were large. That bounds g with no absolute level: at first everything that follows the far end
is presumed to be echo, and with headphones the bound falls to nothing within a syllable or two.
"""

import math

from rtaec.dsp.maths.history import History, span
from rtaec.dsp.maths.vectors import TINY, treble_power
from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

USUAL_DELAY_S = 0.16  # the microphone's silence says nothing until the echo has had this long to arrive
HOLD_S = 0.15  # decay time of both envelopes, which bridges that delay and the room's ringing
NOTICE_S = 0.03  # an echo as loud as the microphone is found within this time
OPENING_S = 0.1  # a stream may open in mid-sound, whose echo has no far end yet; many devices also pop then
SILENT = 1e-14  # a far end below this power has never played
CLEAR_SHARE = 0.1  # a block with a smaller presumed share is the near end's,
TALKER_RANGE = 4.0  # who may go on up to this much louder
TALKER_MEMORY_S = 0.5  # for about this long
ACTIVE_RATIO = 3.0  # the far end counts only above this many times its floor: hiss is no greeting
FLOOR_RISE_S = 1.0  # time in which that floor may rise by a factor of e
INFORMATION_MEMORY_S = 60.0  # so that a loudspeaker plugged in after a long pause is covered again


class FirstEcho(State):
    information: float  # the sum of far-end over microphone power, in seconds
    far_envelope: float
    far_floor: float
    talker: float  # the microphone's recent peak at times when it cannot have been echo
    mic_envelope: float
    opening: int  # samples
    delay: int
    block: int
    block_s: float
    keep: float

    def __init__(self, block: int, rate: int) -> None:
        self.block, self.block_s, self.delay = block, block / rate, round(USUAL_DELAY_S * rate)
        self.far_floor, self.opening = math.inf, round(OPENING_S * rate)
        self.keep = math.exp(-self.block_s / HOLD_S)


@kernel
def presumed_share(state: FirstEcho, far: History, mics: History, m: int) -> float:
    """The largest share of the newest microphone block's power that an unnoticed echo could have."""
    played = earlier = 0.0
    for b in range(len(far.samples)):
        played += treble_power(span(far, b, far.now, state.block))
        earlier += treble_power(span(far, b, far.now - state.delay, state.block))
    heard = treble_power(span(mics, m, mics.now, state.block)) + TINY
    opening = far.now <= state.opening and played > TINY
    state.far_floor = min(played, state.far_floor * (1 + state.block_s / FLOOR_RISE_S)) + TINY
    state.far_envelope = max(played, state.keep * state.far_envelope) + TINY
    if opening:
        return 1.0
    active = max(0.0, state.far_envelope - ACTIVE_RATIO * state.far_floor)
    state.mic_envelope = max(heard, state.keep * state.mic_envelope)
    state.information *= 1 - state.block_s / INFORMATION_MEMORY_S
    if heard > 2 * TINY:  # a microphone that has not started yet proves nothing
        state.information += state.block_s * earlier / state.mic_envelope
    share = min(1.0, NOTICE_S * active / (state.information * state.mic_envelope + SILENT)) ** 2
    state.talker = max(heard * (share < CLEAR_SHARE), state.talker * (1 - state.block_s / TALKER_MEMORY_S)) + TINY
    return share * max(0.0, 1 - TALKER_RANGE * state.talker / heard)
