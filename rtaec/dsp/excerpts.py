"""Excerpts of a stream whose filter leaves much of the echo, from which the diagnosis tells if the tail is too short.

The stream takes them at times of its own, so the verdict does not depend on when anybody asks.
"""

import numpy as np

from rtaec.dsp.delay.states import Tracker
from rtaec.dsp.maths.history import span
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.warnings import PATIENCE_S
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import reserved
from rtaec.jit.state import Array3, Array4, Doubles, Matrix, State

SLOTS = 2  # a verdict takes two that agree
PAST_S = 1.0  # of the microphone in each: several syllables
EVERY_S = PATIENCE_S  # of far-end activity between them


class Excerpts(State):
    """Of the first microphone. The arrays are rings of SLOTS."""

    mic: Matrix
    far_end: Array3  # (SLOTS, loudspeakers, samples): all that the microphone's may hold an echo of
    weights: Matrix  # the filter
    delays: Doubles  # of its first tap
    convergences: Doubles
    count: int  # so far
    first: int  # the number of the first since the echo was last cancelled
    due: int  # in samples of far-end activity
    every: int

    def __init__(self, tracker: Tracker) -> None:
        past, self.every = round(PAST_S * tracker.rate), round(EVERY_S * tracker.rate)
        self.mic, self.weights = reserved(SLOTS, past), reserved(SLOTS, tracker.far.spectra.size)
        self.far_end = reserved(SLOTS, len(tracker.far.window), past + tracker.longest + tracker.tail)
        self.delays, self.convergences, self.due = np.zeros(SLOTS), np.zeros(SLOTS), self.every


@kernel
def drop_excerpts(state: Excerpts, active: int) -> None:
    """`active` is the far end's activity so far, in samples."""
    state.first, state.due = state.count, active + state.every


@kernel
def take_excerpt(state: Excerpts, tracker: Tracker, weights: Array4, convergence: float, active: int) -> None:
    slot, now = state.count % SLOTS, tracker.mics.now
    copy(span(tracker.mics, 0, now, state.mic.shape[1]), state.mic[slot])
    for channel in range(state.far_end.shape[1]):
        copy(span(tracker.far.history, channel, now, state.far_end.shape[2]), state.far_end[slot, channel])
    copy(weights, state.weights[slot])
    state.delays[slot], state.convergences[slot] = tracker.far.delay, convergence
    state.count, state.due = state.count + 1, active + state.every
