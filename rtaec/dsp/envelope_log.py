"""Both signals' envelopes since the echo was last cancelled, from which the diagnosis tells why it is not."""

import numpy as np

from rtaec.dsp.maths.history import History, total_power
from rtaec.dsp.readings import Envelopes
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Matrix, State, zeros

LENGTH_S = 30.0  # clocks 0.1% apart slip by two frames in this time
FRAME_S = 0.016
GROUPS = 4  # of bands; so few still match when a wrong rate has shifted the spectrum


class EnvelopeLog(State):
    frames: Array3  # (ring, 2, GROUPS + 1): the microphone's changes and its power, then the far end's
    blocks: int  # since the log began
    every: int  # blocks per frame
    block: int
    block_s: float

    def __init__(self, block: int, rate: int) -> None:
        self.every, self.block, self.block_s = max(1, round(FRAME_S * rate / block)), block, block / rate
        self.frames = zeros(round(LENGTH_S / (self.every * self.block_s)), 2, GROUPS + 1)

    def envelopes(self) -> Envelopes:
        whole = self.blocks // self.every
        kept = self.frames[np.arange(max(0, whole - len(self.frames) + 1), whole) % len(self.frames)]
        return Envelopes(kept[:, 0, :GROUPS], kept[:, 1, :GROUPS], self.every * self.block_s, kept[:, :, GROUPS])


@kernel
def restart_log(log: EnvelopeLog) -> None:
    log.blocks = 0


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
