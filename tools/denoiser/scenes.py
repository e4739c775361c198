"""Mixing voices and noises in the product's frames, and taking the product's features of them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage

from rtaec.dsp.denoise.features import FRAME_FEATURES, POINT_FEATURES, Features, describe_frame
from rtaec.dsp.denoise.scale import POINTS, pool_bins
from rtaec.dsp.maths.vectors import TINY, copy
from rtaec.dsp.suppress.framing import windows
from rtaec.dsp.suppress.scales import BINS
from rtaec.jit.kernels import entry, f32
from rtaec.jit.state import Array3, Matrix
from tools.denoiser.sounds import Corpus, noise, voice
from tools.train.corpus import FRAME, RATE, Signal
from tools.train.sources import colour, gain

FRAMES = 512  # of a scene: 4 to 8 s
HOPS = {256: 16, 171: 4, 128: 4}  # in samples, as at 16 kHz, at 48 kHz and with short blocks; and the rows of each
MIXTURE, VOICE, SHARED = range(3)  # powers: the last is the real part of the one times the other's conjugate
NARROW, MASKED = 0.12, 0.12  # shares of the scenes that end below 8 kHz, and that have passed a gain against an echo


class Scenes(NamedTuple):
    points: NDArray[Any]  # (rows, FRAMES, POINT_FEATURES, POINTS)
    frame: NDArray[Any]  # (rows, FRAMES, FRAME_FEATURES)
    powers: NDArray[Any]  # (rows, FRAMES, 3, POINTS)


@entry
def _describe(
    state: Features, voices: Array3, noises: Array3, bins: Matrix, points: Array3, frame: Matrix, powers: Array3
) -> None:
    """The spectra are (frames, BINS, 2), and `bins` is scratch."""
    for t in range(len(voices)):
        wanted, added = voices[t], noises[t]
        for k in range(BINS):
            re, im = wanted[k, 0] + added[k, 0], wanted[k, 1] + added[k, 1]
            bins[MIXTURE, k] = re * re + im * im + f32(TINY)
            bins[VOICE, k] = wanted[k, 0] * wanted[k, 0] + wanted[k, 1] * wanted[k, 1]
            bins[SHARED, k] = wanted[k, 0] * re + wanted[k, 1] * im
        describe_frame(state, bins[MIXTURE])
        copy(state.points, points[t])
        copy(state.frame, frame[t])
        for row in range(len(bins)):
            pool_bins(bins[row], powers[t, row])


def describe(voices: Signal, noises: Signal, hop: int) -> Scenes:
    """One scene, from its two complex spectra."""
    shapes = (POINT_FEATURES, POINTS), (FRAME_FEATURES,), (3, POINTS)
    scene = Scenes(*(np.empty((len(voices), *shape), np.float32) for shape in shapes))
    packed = (np.ascontiguousarray(spectrum, np.complex64) for spectrum in (voices, noises))
    wanted, added = (spectrum.view(np.float32).reshape(-1, BINS, 2) for spectrum in packed)
    _describe(Features(hop / RATE), wanted, added, np.empty((3, BINS), np.float32), *scene)
    return scene


def spectra(audio: Signal, hop: int) -> Signal:
    """White noise keeps its power in them. The first frames are partly empty, as a stream's are."""
    window = windows(hop, RATE)[0]
    frames = sliding_window_view(np.pad(audio, (len(window) - hop, 0)), len(window))[::hop]
    return fft.rfft(frames * (window / np.linalg.norm(window)))[:, :BINS]


def _coloured(rng: Generator, sound: Signal, depth_db: float, low_hz: float, db: float) -> Signal:
    """At this level, whatever the colour takes."""
    response, powers = colour(rng, BINS, depth_db, low_hz, RATE), np.square(np.abs(sound[::8])).mean(0) + TINY
    return sound * (response * gain(db) * np.sqrt(powers.sum() / (powers @ response**2)))


def _echo_gain(rng: Generator) -> Signal:
    """Patches in time and frequency, as the suppressor takes them out in double talk."""
    field = sum(
        ndimage.zoom(rng.standard_normal(size, np.float32), (FRAMES / size[0], BINS / size[1]), order=1)
        for size in ((FRAMES // 16, 1), (FRAMES // 4, BINS // 8))
    )
    return 1 / (1 + np.exp(-3 * (field + np.float32(rng.uniform(0.5, 2)))))


def _mix(rng: Generator, speaking: Signal, noises: list[Signal], hop: int) -> Scenes:
    snr_db = rng.uniform(20, 55) if rng.random() < 0.12 else max(-12, rng.normal(6, 8))
    wanted = _coloured(rng, speaking, 3, rng.uniform(20, 200), min(0, snr_db))
    added = _coloured(rng, noises[0], 6, rng.uniform(10, 150), min(0, -snr_db))
    if rng.random() < 0.45:
        added += _coloured(rng, noises[1], 6, rng.uniform(10, 150), min(0, -snr_db) - rng.uniform(0, 25))
    if rng.random() < MASKED:
        mask = _echo_gain(rng)
        wanted *= mask
        added *= np.maximum(mask, np.float32(rng.uniform(0.3, 1)))  # comfort noise fills some of it in
    if rng.random() < NARROW:
        top = int(rng.choice([BINS // 2, int(rng.integers(108, BINS))]))
        wanted[:, top:] = added[:, top:] = 0
    return describe(wanted, added, hop)


def draw_batches(rng: Generator, corpus: Corpus, count: int) -> list[Scenes]:
    """They share their voices and noises, each time in other pairs, colours and ratios: those take longest to make."""
    batches: list[list[Scenes]] = [[] for _ in range(count)]
    for hop, rows in HOPS.items():
        samples = -(-FRAMES * hop // FRAME) * FRAME
        voices, noises = (
            [spectra(make(rng, corpus, samples), hop)[:FRAMES] for _ in range(rows)] for make in (voice, noise)
        )
        for batch in batches:
            for speaking, first in zip(voices, rng.permutation(rows), strict=True):
                batch.append(_mix(rng, speaking, [noises[first], noises[first - 1]], hop))
    return [Scenes(*map(np.stack, zip(*batch, strict=True))) for batch in batches]
