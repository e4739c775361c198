"""Setting converged filters aside, for another thread to add to a bank."""

import numpy as np

from rtaec.dsp.kalman.pair import FilterPair
from rtaec.dsp.maths.vectors import copy
from rtaec.jit.atomics import acquire, fence, release
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import Array4, Indices, Matrix, State, zeros

SLOTS = 8  # echo paths that can wait to be saved
CONVERGED_S = 1.5  # audible echo that a filter must have learnt from
UPDATE_S = 0.5  # audible echo between renewals of its copy
EPISODE_S = 30.0  # after this much a new slot begins, in case the device has been moved gently


class Snapshots(State):
    shape: Indices  # of a filter
    slots: Matrix  # (SLOTS, values of a filter): a ring
    versions: Indices  # per slot; odd while it is being written
    episodes: int  # slots begun so far
    restarts: int  # of the filters, when last seen
    began_s: float  # in the filters' `heard_s`
    copied_s: float

    def __init__(self, filters: FilterPair) -> None:
        self.slots, self.versions = zeros(SLOTS, filters.steady.weights.size), np.zeros(SLOTS, np.int64)
        self.shape, self.restarts = np.array(filters.steady.weights.shape, np.int64), -1


@kernel
def set_aside(state: Snapshots, filters: FilterPair) -> None:
    """Call while the filters are known to fit the echo."""
    heard_s = filters.heard_s
    if heard_s < CONVERGED_S:
        return
    if state.restarts != filters.restarts or heard_s > state.began_s + EPISODE_S:
        state.restarts, state.began_s, state.episodes = filters.restarts, heard_s, state.episodes + 1
    elif heard_s < state.copied_s + UPDATE_S:
        return
    slot = (state.episodes - 1) % SLOTS
    release(state.versions, slot, state.versions[slot] + 1)
    fence()
    copy(filters.steady.weights, state.slots[slot])
    release(state.versions, slot, state.versions[slot] + 1)
    state.copied_s = heard_s


@entry
def collect(state: Snapshots, slot: int, weights: Array4) -> int:
    """Copy a slot, from any thread. Returns its version, or 0 if it is empty or was changing."""
    version = acquire(state.versions, slot)
    copy(state.slots[slot], weights)
    fence()
    return version if version % 2 == 0 and version == acquire(state.versions, slot) else 0
