"""From a scene to what training needs: the product's own features, and the truth behind them.

An example is a run of chunks. Every frame has features and a label, but only every third has values per bin, and
only for half of the bins: that is most of the size and of the work, and neighbours say much the same.
"""

from typing import Any

import numpy as np
import soxr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage

from rtaec.config import Config
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.framing import Framing
from rtaec.dsp.suppress.network import Weights
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.dsp.suppress.suppressor import FrontEnd
from rtaec.engine.building import assemble_default
from tools.train.arrays import at_array, limiter, through_beam
from tools.train.corpus import RATE, Collection, Signal
from tools.train.recording import EVERY, Recording, record
from tools.train.scenes import Scene, make_scene

CHUNK = 240  # frames
PICKED = np.r_[0:64, 64:128:2, 128:256:4]  # the bins; thinning them upwards weighs them much as hearing does
RUMBLE_BINS = 3  # under 100 Hz, which count for no level
STEPS_PER_UNIT = 32  # of features and terms as int8
STEPS_PER_OCTAVE, LEAST_OCTAVE = 6, -30  # of powers as uint8, relative to the scene's level
VOICE, RESIDUAL, NOISE, FLOOR, LINEAR = range(5)
QUIET, TALK, UNSURE, WORDLESS = range(4)  # the last is only among the labels of words: another sound is heard
RECORD = np.dtype([
    ("features", np.int8, (CHUNK, FEATURES)), ("labels", np.uint8, CHUNK), ("words", np.uint8, CHUNK),
    ("terms", np.int8, (TERMS, CHUNK // EVERY, len(PICKED))), ("powers", np.uint8, (5, CHUNK // EVERY, len(PICKED))),
    ("first", np.bool_), ("clean", np.bool_),
])  # fmt: skip
# (rate, block, linear): chance. Linear streams have longer hops.
STREAMS = {
    (16000, 512, False): 0.54, (16000, 160, False): 0.2, (16000, 512, True): 0.08, (16000, 128, False): 0.02,
    (16000, 256, False): 0.02, (48000, 512, False): 0.09, (8000, 256, False): 0.03, (8000, 80, False): 0.02,
}  # fmt: skip
BEAM_BLOCKS, ARRAYS = (256, 256, 256, 160), (2, 2, 3, 4, 4, 6)  # blocks of one hop, and numbers of microphones
TALK_DB, HANGOVER_S = -22.0, 0.12  # a frame is talk within this of the voice's level, and for this long afterwards
HIDDEN_DB = -12.0  # talk this far under the residual and the noise can be told neither way
OWN_NOISE_DB = 8.0  # a voice's own background must be this far under the added noise to teach denoising


def _frames(audio: Signal, framing: Framing) -> Signal:
    """(microphones, frames, samples) as the front end cuts them, before its window."""
    size, hop = len(framing.analysis), framing.hop
    padded = np.pad(np.atleast_2d(audio), ((0, 0), (size - hop, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, size, 1)[:, ::hop]


def true_powers(scene: Scene, recording: Recording, framing: Framing) -> Signal:
    """Of the voice, the residual echo, the noise, the microphone and the linear output, as the suppressor gets them."""
    frames = [_frames(audio, framing) for audio in (scene.voice, scene.noise, scene.mic, recording.linear)]
    picked, limited = np.arange(EVERY - 1, frames[0].shape[1], EVERY), np.ones(1, np.float32)
    if recording.steering is None:
        voice, noise, heard, left = (fft.rfft(each[0, picked] * framing.analysis)[:, :BINS] for each in frames)
    else:
        beams = [through_beam(recording.steering, each, framing.analysis, picked) for each in frames]
        (voice, noise, heard, left), limited = (beam for beam, _ in beams), limiter(*beams[-1])
    spectra = np.stack([voice, left - voice - noise, noise, heard, left])
    return np.pad((spectra.real**2 + spectra.imag**2) * limited, ((0, 0), (0, 0), (0, BINS - spectra.shape[2])))


def _labels(sound: Signal, rest: Signal, clean_db: float, hop: int, hop_s: float) -> NDArray[Any]:
    voice, other = (np.square(x[1:] - 0.9 * x[:-1], dtype=np.float32) for x in (sound, rest))
    voice, other = (np.pad(x, (1, 0)).reshape(-1, hop).mean(1) for x in (voice, other))
    level, hangover = voice[voice >= voice.mean() / 30].mean() + 1e-30, round(HANGOVER_S / hop_s)
    speaking = voice > level * 10 ** (max(TALK_DB, 8 - clean_db) / 10)

    def prolonged(flags: Signal, frames: int) -> Signal:
        return np.convolve(flags, np.ones(frames + 1))[: len(flags)] > 0

    heard = prolonged(speaking & (voice > other * 10 ** (HIDDEN_DB / 10)), hangover)
    return np.where(heard, TALK, np.where(prolonged(speaking, 2 * hangover), UNSURE, QUIET))


def _level(powers: Signal) -> float:
    frames = powers[:, RUMBLE_BINS:].mean(1)
    return float(frames[frames >= frames.mean() / 30].mean()) + 1e-30


def make_example(rng: Generator, corpus: dict[str, Collection], masks: Weights | None = None) -> NDArray[Any]:
    """With weights for a beamformer's `masks`, it is of an array's beam."""
    rate, block, linear = list(STREAMS)[rng.choice(len(STREAMS), p=list(STREAMS.values()))]
    microphones = 1
    if masks:
        rate, block, linear, microphones = RATE, int(rng.choice(BEAM_BLOCKS)), False, int(rng.choice(ARRAYS))
    tail_ms = float(rng.choice([256, 128, 512], p=[0.92, 0.05, 0.03]))
    config = Config(block=block, linear=linear, tail_ms=tail_ms, beamform=True)
    canceller = assemble_default(config, rate, 1, microphones, None, learning=False, weights=masks)
    front_end = FrontEnd(canceller.far_frames, block, rate)
    hop = front_end.framing.hop
    chunks = max(2, round(rng.choice([rng.uniform(7, 18), rng.uniform(18, 40)], p=[0.82, 0.18]) * rate / hop / CHUNK))
    scene = first = make_scene(rng, corpus, chunks * CHUNK * hop * RATE // rate, paired=microphones > 1)
    if microphones > 1:
        scene = at_array(rng, scene, microphones)
    elif rate != RATE:
        signals = {
            name: soxr.resample(part, RATE, rate, "MQ") for name, part in zip(Scene._fields, scene[:5], strict=False)
        }
        scene = first = scene._replace(**signals)
    recording = record(canceller, front_end, scene, rate)
    out, features, terms = recording.linear[0], recording.features, recording.terms

    voice, residual, noise, heard, left = true_powers(scene, recording, front_end.framing)
    if scene.returns:  # the filter then predicts some of the voice, and no gain can mend what that takes out of it
        residual = np.minimum(residual, np.maximum(left - voice - noise, 0))
    floor = np.minimum(ndimage.uniform_filter(noise, (9, 3)), 2 * ndimage.uniform_filter1d(np.median(noise, 0), 3))
    level = _level(voice) ** 0.8 * _level(heard) ** 0.2 if voice.any() else _level(heard) / 3
    powers = np.stack([part[:, PICKED] for part in (voice, residual, noise, floor, left)]) / np.float32(level)
    powers = (np.log2(powers.clip(2.0**LEAST_OCTAVE)) - LEAST_OCTAVE) * STEPS_PER_OCTAVE
    example = np.zeros(chunks, RECORD)
    example["features"] = np.rint(features * STEPS_PER_UNIT).reshape(chunks, CHUNK, -1)
    labels = _labels(first.voice, out - first.voice, scene.speech_clean_db, hop, hop / rate)
    words = _labels(scene.words, out - scene.words, scene.speech_clean_db, hop, hop / rate)
    words[(words == QUIET) & (labels != QUIET)] = UNSURE if scene.sung else WORDLESS
    example["labels"], example["words"] = labels.reshape(chunks, CHUNK), words.reshape(chunks, CHUNK)
    example["terms"] = (
        np.rint(terms[..., PICKED] * STEPS_PER_UNIT).reshape(chunks, -1, TERMS, len(PICKED)).swapaxes(1, 2)
    )
    example["powers"] = np.rint(powers).clip(0, 255).reshape(5, chunks, -1, len(PICKED)).swapaxes(0, 1)
    over_noise_db = 10 * np.log10(_level(voice) / _level(noise))
    example["clean"] = scene.teaches_denoising and scene.speech_clean_db > min(45, over_noise_db + OWN_NOISE_DB)
    example["first"][0] = True
    return example
