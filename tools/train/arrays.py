"""Scenes as an array hears them, and each part of such a scene as it comes out of the product's beam."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from rtaec.dsp.beam.beamformer import LARGEST_RISE, SURE_EXPONENT
from rtaec.dsp.maths.vectors import TINY
from rtaec.dsp.suppress.scales import BINS
from tools.train.corpus import RATE, Signal
from tools.train.scenes import Scene
from tools.train.sources import active_level, at, gain, log_uniform, white

SOUND_M_PER_S = 343.0
LEAD = 32  # samples by which another microphone may hear a source before the first does


def _elsewhere(rng: Generator, audio: Signal, apart_m: float, diffuse: bool) -> Signal:
    """At a microphone that far from the first: a little earlier or later, and with other reflections in the treble."""
    crossing = apart_m / SOUND_M_PER_S * RATE
    count = at(log_uniform(rng, 0.1, 0.5) if diffuse else log_uniform(rng, 0.01, 0.2))
    taps = np.pad(white(rng, count) * gain(np.linspace(0, -40, count)), (LEAD, LEAD))
    taps = signal.lfilter(*signal.butter(1, min(0.9, 0.6 / crossing), "highpass"), taps / np.linalg.norm(taps))
    taps *= gain(rng.uniform(-3, 3) if diffuse else rng.uniform(-15, 0))
    taps[: 2 * LEAD] += np.sinc(np.arange(-LEAD, LEAD) - rng.uniform(-1, 1) * crossing) * np.hanning(2 * LEAD)
    return signal.oaconvolve(audio, (taps / np.linalg.norm(taps)).astype(np.float32))[LEAD : LEAD + len(audio)]


def at_array(rng: Generator, scene: Scene, microphones: int) -> Scene:
    """Its microphone, voice and noise become (microphones, samples). The first microphone is the scene's own."""
    size_m, diffuse, parts = log_uniform(rng, 0.03, 0.3), rng.random() < 0.4, [(scene.mic, scene.voice, scene.noise)]
    own_noise = np.float32(active_level(scene.noise)) * gain(rng.uniform(-40, -10))
    for _ in range(1, microphones):
        apart_m = size_m * rng.uniform(0.3, 1)
        echo, voice = (_elsewhere(rng, x, apart_m, False) for x in (scene.mic - scene.voice - scene.noise, scene.voice))
        noise = _elsewhere(rng, scene.noise, apart_m, diffuse) + own_noise * white(rng, len(voice))
        parts.append((echo + voice + noise, voice, noise))
    mic, voice, noise = np.array(parts, np.float32).swapaxes(0, 1)
    return scene._replace(mic=mic, voice=voice, noise=noise)


class Steering(NamedTuple):
    """What the beamformer did in each of the frames that have values per bin."""

    weights: Signal  # (frames, inputs, 2, BINS)
    masks: Signal  # (frames, BINS)
    references: Signal  # (frames,)
    spacing: int  # hops between the frames that the weights take


def through_beam(steering: Steering, frames: Signal, window: Signal, picked: Signal) -> tuple[Signal, Signal]:
    """The beam's spectra before its limiter, and the reference's, in the `picked` of (microphones, frames, samples)."""
    spectra = fft.rfft(frames * window)[..., :BINS]
    ages = steering.spacing * np.arange(steering.weights.shape[1] // len(frames))
    past = np.pad(spectra, ((0, 0), (ages[-1], 0), (0, 0)))
    inputs = np.concatenate([past[:, picked + ages[-1] - age] for age in ages]).swapaxes(0, 1)
    beam = ((steering.weights[:, :, 0] - 1j * steering.weights[:, :, 1]) * inputs).sum(1)
    reference = spectra[steering.references, picked]
    return beam + steering.masks**SURE_EXPONENT * (reference - beam), reference


def limiter(beam: Signal, reference: Signal) -> Signal:
    """Its gain in power, from what `through_beam` makes of the linear outputs."""
    return np.minimum(1, LARGEST_RISE * (np.abs(reference) ** 2 + TINY) / (np.abs(beam) ** 2 + TINY))
