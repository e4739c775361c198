"""The residual echo suppressor: a Wiener gain per bin on short frames, filled up with comfort noise."""

import math

import numpy as np

from rtaec.dsp.align.delay_line import DelayLine, partition
from rtaec.dsp.kalman.pair import FilterPair
from rtaec.dsp.maths.fft import Fft, fast_size, forward, inverse
from rtaec.dsp.maths.vectors import TINY, copy, mean, multiply
from rtaec.dsp.meters import count_clipped
from rtaec.dsp.suppress.noise import NoiseFloor, add_comfort_noise, track
from rtaec.dsp.suppress.residual import ECHO, ERROR, MISFIT, PLAYED, Residual, estimate
from rtaec.jit.kernels import f32, kernel
from rtaec.jit.state import Array3, Indices, Matrix, State, Vector, zeros

FRAME_S = 0.032  # resolves a voice's harmonics
LONGEST_HOP_S = 0.016  # the hop is also the suppressor's latency
DC_MEMORY_S = 0.05  # time constant of the high-pass that removes DC (3 Hz)
MARGIN_ALONE = 100.0  # the residual is taken as this many times its estimate while nobody talks,
MARGIN_TALK = 1.5  # and as this many while someone does
MARGIN_PRESUMED = 1000.0  # and this many for a frame that may be all echo
VOICE_MEMORY_S = 0.18  # decision-directed averaging of the near end's power
PLAYED_MEMORY_S = 0.04  # the far end's power is prolonged by this, as a small room would
COMFORT = 0.8  # comfort noise over the tracked floor, in power


def _windows(frame: int, hop: int) -> tuple[Vector, Vector]:
    """A long analysis window and a two-hop synthesis window whose product is a Hann window."""
    rise = np.sin(np.pi / 2 * (np.arange(frame - hop) + 0.5) / (frame - hop))
    hann = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)) ** 2
    analysis = np.concatenate([rise, np.sqrt(hann[hop:])])
    return analysis.astype(np.float32), (hann / analysis[-2 * hop :]).astype(np.float32)


class Suppressor(State):
    active: bool  # otherwise it only listens for the near end, and the output is the linear one
    strength: float
    latency: int
    hop: int
    analysis: Vector
    synthesis: Vector
    signals: Matrix  # (2, frame - hop + block): the linear output and the echo estimate
    overlap: Vector
    offset: float  # the linear output's DC
    spectra: Array3  # (2 * hops, 2, bins): each hop's linear output, then each hop's echo estimate
    powers: Matrix  # (5, bins): what the residual is estimated from
    filter_bins: Indices  # the filter's bin for each of ours
    filter_scale: float
    voice: Vector  # the near end's power in the last frame
    amplitude: Vector
    floor: NoiseFloor
    residual: Residual
    keep_voice: float
    keep_played: float
    keep_offset: float
    fft: Fft

    def __init__(self, block: int, rate: int, strength: float, active: bool) -> None:
        hop = self.hop = max(n for n in range(1, int(LONGEST_HOP_S * rate) + 1) if block % n == 0)
        frame = fast_size(max(2 * hop, FRAME_S * rate))
        bins, rows = frame // 2 + 1, 2 * block // hop
        self.active, self.strength, self.latency = active, strength, hop if active else 0
        self.analysis, self.synthesis = _windows(frame, hop)
        self.signals, self.overlap = zeros(2, frame - hop + block), zeros(hop)
        self.spectra, self.powers, self.fft = zeros(rows, 2, bins), zeros(5, bins), Fft(frame, rows)
        self.filter_bins = np.round(np.linspace(0, block, bins)).astype(np.int64)
        self.filter_scale = frame / 2 / (2 * block)
        self.voice, self.amplitude = zeros(bins), zeros(bins)
        self.floor, self.residual = NoiseFloor(bins, hop / rate), Residual(frame, hop / rate, rate)
        self.keep_voice = math.exp(-hop / rate / VOICE_MEMORY_S)
        self.keep_played = math.exp(-block / rate / PLAYED_MEMORY_S)
        self.keep_offset = math.exp(-block / rate / DC_MEMORY_S)


@kernel
def _analyse(state: Suppressor, mic: Vector, linear: Vector) -> None:
    block, frame, hops, time = len(mic), len(state.analysis), len(state.spectra) // 2, state.fft.time
    for row in range(2):
        copy(state.signals[row, block:], state.signals[row])
    error, echo = state.signals[0, frame - state.hop :], state.signals[1, frame - state.hop :]
    start = state.offset
    state.offset = state.keep_offset * start + (1 - state.keep_offset) * mean(linear) + TINY
    slope = (state.offset - start) / block
    for i in range(block):
        error[i], echo[i] = linear[i] - (f32(start) + f32(slope) * f32(i)), mic[i] - linear[i]
    for row in range(len(time)):
        multiply(state.signals[row // hops, row % hops * state.hop :], state.analysis, time[row])
    forward(state.fft, time, state.spectra)


@kernel
def _power(spectrum: Matrix, power: Vector) -> None:
    re, im = spectrum[0], spectrum[1]
    for k in range(len(power)):
        power[k] = re[k] * re[k] + im[k] * im[k] + f32(TINY)


@kernel
def _attenuate(state: Suppressor, spectrum: Matrix, presumed: float) -> None:
    talk = state.residual.talk
    margin = f32(state.strength * MARGIN_ALONE ** (1 - talk) * MARGIN_TALK**talk)
    unproven = f32(state.strength * presumed / (1 - presumed + 1 / MARGIN_PRESUMED))
    error, residual, noise, voice = state.powers[ERROR], state.residual.power, state.floor.power, state.voice
    keep, trust, gains = f32(state.keep_voice), f32(state.floor.trust), state.amplitude
    for k in range(len(error)):
        echo = margin * residual[k]
        wanted = keep * voice[k] + (f32(1) - keep) * max(error[k] - echo, f32(0)) + trust * noise[k] + f32(TINY)
        gains[k] = wanted / (wanted + echo) / (f32(1) + unproven)
    for k in range(len(error)):
        voice[k] = gains[k] * gains[k] * error[k] + f32(TINY)
    for part in range(2):
        values = spectrum[part]
        for k in range(len(values)):
            values[k] *= gains[k]
    comfort = f32(min(COMFORT * trust, (mean(error) - TINY) / mean(noise)))  # never more than there was
    for k in range(len(error)):
        gains[k] = np.sqrt(abs(comfort) * noise[k] * abs(f32(1) - gains[k] * gains[k]))
    add_comfort_noise(state.floor, gains, spectrum)


@kernel
def _synthesise(state: Suppressor, out: Vector) -> None:
    hop, hops, overlap = state.hop, len(state.spectra) // 2, state.overlap
    time, rise, fall = state.fft.time[:hops], state.synthesis[:hop], state.synthesis[hop:]
    inverse(state.fft, state.spectra[:hops], time)
    for row in range(hops):
        older, newer, target = time[row, -2 * hop :], time[row, -hop:], out[row * hop :]
        for i in range(hop):
            target[i] = overlap[i] + rise[i] * older[i]
        multiply(fall, newer, overlap)


@kernel
def _take_clues(state: Suppressor, filters: FilterPair, far: DelayLine) -> None:
    """Bring the filter's misfit and the far end's power to our bins."""
    bins, misfit, played = state.filter_bins, state.powers[MISFIT], state.powers[PLAYED]
    source, spectra, per_bin = filters.steady.misfit, partition(far, 0), f32(state.filter_scale)
    level = f32(per_bin * filters.initial.level * (1 - state.keep_played))
    for k in range(len(bins)):
        at = np.uintp(bins[k])
        misfit[k], played[k] = per_bin * source[at], f32(state.keep_played) * played[k] + f32(TINY)
        for b in range(len(spectra)):
            played[k] += level * (spectra[b, 0, at] ** 2 + spectra[b, 1, at] ** 2)


@kernel
def suppress(
    state: Suppressor,
    filters: FilterPair,
    far: DelayLine,
    mic: Vector,
    known: bool,
    presumed: float,
    signal: Vector,
) -> None:
    """Replace a block of linear output by the final one, `latency` samples late.

    `known` says that an echo has been found; otherwise the share `presumed` of the block may be one.
    """
    _analyse(state, mic, signal)
    _take_clues(state, filters, far)
    hops, powers, clipped = len(state.spectra) // 2, state.powers, count_clipped(mic) > 0
    for row in range(hops):
        _power(state.spectra[row], powers[ERROR])
        _power(state.spectra[hops + row], powers[ECHO])
        track(state.floor, powers[ERROR])
        estimate(state.residual, powers, state.floor.power, known, clipped)
        state.residual.talk *= 1 - presumed
        if state.active:
            _attenuate(state, state.spectra[row], presumed)
    if state.active:
        _synthesise(state, signal)
