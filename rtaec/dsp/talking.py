"""The barge-in rule: from the network's probability of words to a flag that turns true once for an utterance."""

from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

SURE = 0.95  # probability of words that counts towards an utterance; a lower one for longer is later, and errs more
ENOUGH_S = 0.06  # for which it must hold: the start of a cough or a bark can sound like a word
OVER = 0.2  # probability under which the utterance has ended; it fades to that 0.6 s after the last word


class Talking(State):
    on: bool  # the result
    sure_s: float
    block_s: float

    def __init__(self, block_s: float) -> None:
        self.block_s = block_s


@kernel
def decide_talking(state: Talking, words: float) -> None:
    state.sure_s = state.sure_s + state.block_s if words > SURE else 0.0
    state.on = words > OVER if state.on else state.sure_s >= ENOUGH_S
