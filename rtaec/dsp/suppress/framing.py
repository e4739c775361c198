"""Cutting blocks into short overlapping frames, and joining them again."""

import numpy as np

from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.vectors import copy, multiply
from rtaec.jit.kernels import kernel
from rtaec.jit.state import Array3, Matrix, State, Vector, zeros

FRAME_S = 0.032  # resolves a voice's harmonics
LONGEST_HOP_S = 0.016  # the hop is also the suppressor's latency


def choose_hop(block: int, rate: int, joined: bool) -> int:
    """Frames that are not to be joined again need not overlap."""
    longest = int((LONGEST_HOP_S if joined else FRAME_S) * rate)
    return max(n for n in range(1, longest + 1) if block % n == 0)


def windows(hop: int, rate: int) -> tuple[Vector, Vector]:
    """A long analysis window and a two-hop synthesis window whose product is a Hann window."""
    frame = fast_size(FRAME_S * rate)
    hop = min(hop, frame // 2)
    rise = np.sin(np.pi / 2 * (np.arange(frame - hop) + 0.5) / (frame - hop))
    hann = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)) ** 2
    analysis = np.concatenate([rise, np.sqrt(hann[hop:])])
    return analysis.astype(np.float32), (hann / analysis[-2 * hop :]).astype(np.float32)


class Framing(State):
    hop: int
    hops: int  # per block
    analysis: Vector
    synthesis: Vector
    signals: Matrix  # (signals, frame - hop + block)
    spectra: Array3  # (signals * hops, 2, bins): each hop of the first signal, then of the next
    overlap: Vector
    fft: Fft

    def __init__(self, signals: int, block: int, hop: int, rate: int) -> None:
        self.hop, self.hops, (self.analysis, self.synthesis) = hop, block // hop, windows(hop, rate)
        frame = len(self.analysis)
        self.signals, self.overlap = zeros(signals, frame - hop + block), zeros(hop)
        self.spectra, self.fft = zeros(signals * self.hops, 2, frame // 2 + 1), Fft(frame, signals * self.hops)


@kernel
def analyse(framing: Framing, blocks: Matrix) -> None:
    """Take in one block of each signal, and fill `spectra`."""
    block, hop, hops, time = blocks.shape[1], framing.hop, framing.hops, framing.fft.time
    for row in range(len(blocks)):
        signal = framing.signals[row]
        copy(signal[block:], signal)
        copy(blocks[row], signal[len(signal) - block :])
        for number in range(hops):
            multiply(signal[number * hop :], framing.analysis, time[row * hops + number])
    forward(framing.fft, time, framing.spectra)


@kernel
def synthesise(framing: Framing, out: Vector) -> None:
    """Turn the first signal's spectra into a block, one hop late."""
    hop, overlap, rise = framing.hop, framing.overlap, framing.synthesis
    time = framing.fft.time[: framing.hops]
    inverse(framing.fft, framing.spectra[: framing.hops], time)
    for row in range(len(time)):
        older, target = time[row, -2 * hop :], out[row * hop :]
        for i in range(hop):
            target[i] = overlap[i] + rise[i] * older[i]
        multiply(rise[hop:], older[hop:], overlap)
