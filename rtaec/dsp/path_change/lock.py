"""Whether a microphone's filter has hold of an echo. Only the events in this file change that.

SEARCHING, LOST  --find-->     SETTLING
SETTLING         --prove-->    FOLLOWING
FOLLOWING        --restart-->  SETTLING
any              --regain-->   FOLLOWING    the backup filter fits
any              --lose-->     LOST         the echo has left the filter
any              --let_go-->   SEARCHING    the delay has moved, or the finding was chance
LOST             --tick-->     SEARCHING    after LOST_S
SEARCHING        --inherit-->  SETTLING or FOLLOWING, with a filter that another canceller has learnt
"""

from rtaec.jit.kernels import kernel
from rtaec.jit.state import State

SEARCHING = 0  # no echo is known
SETTLING = 1  # one has been found, and the filter is learning it
FOLLOWING = 2  # the filter has cancelled it well, so a bad fit now means that the path has changed
LOST = 3  # it has just gone, and has probably only moved
HELD = (SETTLING, FOLLOWING)

SETTLE_S = 0.5  # an echo is often found before its reverberation has built up, so a start may be repeated this long
LOST_S = 1.5  # a lost echo is still suppressed, and the backup filter still tried, for this long


class Lock(State):
    state: int
    now: int  # sample numbers
    fresh_until: int
    lost_until: int
    rate: int

    def __init__(self, rate: int) -> None:
        self.rate = rate

    @property
    def held(self) -> bool:
        return self.state in HELD


@kernel
def is_held(lock: Lock) -> bool:
    return lock.state in HELD


@kernel
def is_fresh(lock: Lock) -> bool:
    """The echo was found within SETTLE_S."""
    return lock.now < lock.fresh_until


@kernel
def was_lost(lock: Lock) -> bool:
    """The echo was lost within LOST_S, whether or not one has been found since."""
    return lock.now < lock.lost_until


@kernel
def tick(lock: Lock, now: int) -> None:
    """Call first in each block."""
    lock.now = now
    if lock.state == LOST and not was_lost(lock):
        lock.state = SEARCHING


@kernel
def find(lock: Lock) -> None:
    lock.fresh_until = lock.now + int(SETTLE_S * lock.rate)
    lock.state = SETTLING


@kernel
def prove(lock: Lock) -> None:
    if lock.state == SETTLING:
        lock.state = FOLLOWING


@kernel
def restart(lock: Lock) -> None:
    if lock.state == FOLLOWING:
        lock.state = SETTLING


@kernel
def regain(lock: Lock) -> None:
    lock.fresh_until = lock.lost_until = lock.now
    lock.state = FOLLOWING


@kernel
def inherit(lock: Lock, state: int) -> None:
    lock.state = state


@kernel
def lose(lock: Lock) -> None:
    lock.lost_until = lock.now + int(LOST_S * lock.rate)
    lock.state = LOST


@kernel
def let_go(lock: Lock) -> None:
    lock.state = LOST if was_lost(lock) else SEARCHING
