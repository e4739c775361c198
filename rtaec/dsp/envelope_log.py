"""Both signals' envelopes since the echo was last cancelled, from which the diagnosis tells why it is not."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.dsp.maths.history import History, total_power
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.warnings import PATIENCE_S
from rtaec.jit.kernels import kernel
from rtaec.jit.memory import reserved
from rtaec.jit.state import Array3, Matrix, State, zeros

LENGTH_S = 30.0  # clocks 0.1% apart slip by two frames in this time
FRAME_S = 0.016
GROUPS = 4  # of bands; so few still match when a wrong rate has shifted the spectrum
# The diagnosis reads a copy, so that it does not depend on when it is asked. A new one is made when the failure has
COPY_GROWTH, COPY_EVERY_S = 1.25, 10.0  # lasted this many times as long, or so much longer


class Envelopes(NamedTuple):
    """(frames, bands) of changes in level, oldest first."""

    mic: NDArray[Any]
    far_end: NDArray[Any]
    frame_s: float
    powers: NDArray[Any]  # (frames, 2): of the microphone and the far end


class EnvelopeLog(State):
    frames: Array3  # (ring, 2, GROUPS + 1): the microphone's changes and its power, then the far end's
    blocks: int  # since the log began
    copied: Array3  # the last copy of those two
    copied_blocks: int
    copies: int  # so far
    due: float  # the next, in samples of failure
    every: int  # blocks per frame
    block: int
    rate: int

    def __init__(self, block: int, rate: int) -> None:
        self.every, self.block, self.rate = max(1, round(FRAME_S * rate / block)), block, rate
        self.frames = zeros(round(LENGTH_S * rate / (self.every * block)), 2, GROUPS + 1)
        self.copied, self.due = reserved(*self.frames.shape), PATIENCE_S * rate

    def envelopes(self) -> Envelopes:
        whole, frame_s = self.copied_blocks // self.every, self.every * self.block / self.rate
        kept = self.copied[np.arange(max(0, whole - len(self.copied) + 1), whole) % len(self.copied)]
        return Envelopes(kept[:, 0, :GROUPS], kept[:, 1, :GROUPS], frame_s, kept[:, :, GROUPS])


@kernel
def restart_log(log: EnvelopeLog) -> None:
    log.blocks, log.due = 0, PATIENCE_S * log.rate


@kernel
def offer_log(log: EnvelopeLog, failing: int) -> None:
    """Make the copy if it is due. `failing` is the far end's activity since the log began, in samples."""
    if failing >= log.due:
        copy(log.frames, log.copied)
        log.copied_blocks, log.due = log.blocks, min(COPY_GROWTH * failing, failing + COPY_EVERY_S * log.rate)
        log.copies += 1


@kernel
def log_envelopes(log: EnvelopeLog, changes: Matrix, mics: History, far: History) -> None:
    """Call once per block, with each signal's change per band."""
    frame, width = log.frames[log.blocks // log.every % len(log.frames)], changes.shape[1] // GROUPS
    for side in range(2):
        for group in range(GROUPS):
            total = frame[side, group] if log.blocks % log.every else 0.0
            for band in range(group * width, group * width + width):
                total += changes[side, band]
            frame[side, group] = total
        power = total_power(far if side else mics, mics.now, log.block)
        frame[side, GROUPS] = power + (frame[side, GROUPS] if log.blocks % log.every else 0.0)
    log.blocks += 1
