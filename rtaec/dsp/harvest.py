"""Setting converged filters aside, for another thread to add to a bank."""

import numpy as np

from rtaec.dsp.atomics import acquire, fence, release
from rtaec.dsp.compiler import kernel
from rtaec.dsp.filters import Filters
from rtaec.dsp.state import Array4, Indices, Matrix, State, zeros
from rtaec.dsp.vectors import copy

SLOTS = 8  # echo paths that can wait to be saved
CONVERGED_S = 1.5  # audible echo that a filter must have learnt from
UPDATE_S = 0.5  # and again before its copy is renewed
EPISODE_S = 30.0  # after this much a new slot begins, in case the device has been moved gently


class Harvest(State):
    slots: Matrix  # (SLOTS, values of a filter): a ring
    versions: Indices  # per slot; odd while it is being written
    episodes: int  # slots begun so far
    restarts: int  # of the filters, when last seen
    began_s: float  # in the filters' `heard_s`
    copied_s: float

    def __init__(self, filters: Filters) -> None:
        self.slots, self.versions = zeros(SLOTS, filters.steady.weights.size), np.zeros(SLOTS, np.int64)
        self.restarts = -1


@kernel
def set_aside(harvest: Harvest, filters: Filters) -> None:
    """Call while the filters are known to fit the echo."""
    heard_s = filters.heard_s
    if heard_s < CONVERGED_S:
        return
    if harvest.restarts != filters.restarts or heard_s > harvest.began_s + EPISODE_S:
        harvest.restarts, harvest.began_s, harvest.episodes = filters.restarts, heard_s, harvest.episodes + 1
    elif heard_s < harvest.copied_s + UPDATE_S:
        return
    slot = (harvest.episodes - 1) % SLOTS
    release(harvest.versions, slot, harvest.versions[slot] + 1)
    fence()
    copy(filters.steady.weights, harvest.slots[slot])
    release(harvest.versions, slot, harvest.versions[slot] + 1)
    harvest.copied_s = heard_s


@kernel
def collect(harvest: Harvest, slot: int, weights: Array4) -> int:
    """Copy a slot, from any thread. Returns its version, or 0 if it is empty or was changing."""
    version = acquire(harvest.versions, slot)
    copy(harvest.slots[slot], weights)
    fence()
    return version if version % 2 == 0 and version == acquire(harvest.versions, slot) else 0
