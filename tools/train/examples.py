"""From a scene to what training needs: the product's own features, and the truth behind them.

An example is a run of chunks. Every frame has features and a label, but only every third has values per bin, and
only for half of the bins: that is most of the size and of the work, and neighbours say much the same.
"""

import collections
import functools
from typing import Any

import numpy as np
import soxr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage

from rtaec.config import Config
from rtaec.dsp.default import DefaultCanceller, begin_block, cancel_linearly, tell_situation
from rtaec.dsp.delay.read_position import read_block
from rtaec.dsp.delay.tracker import follow_drift
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.step import Engine
from rtaec.dsp.stopwatch import Stopwatch
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.dsp.suppress.suppressor import FrontEnd, extract_features, take_block
from rtaec.engine.building import assemble_default
from rtaec.engine.timeline import Timeline
from rtaec.jit.kernels import entry, prepare
from rtaec.jit.state import Array3, Matrix
from tools.train.corpus import RATE, Collection, Signal
from tools.train.scenes import Scene, make_scene

CHUNK, EVERY = 240, 3  # frames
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
TALK_DB, HANGOVER_S = -22.0, 0.12  # a frame is talk within this of the voice's level, and for this long afterwards
HIDDEN_DB = -12.0  # talk this far under the residual and the noise can be told neither way
OWN_NOISE_DB = 8.0  # a voice's own background must be this far under the added noise to teach denoising


@entry
def record(
    canceller: DefaultCanceller, front_end: FrontEnd, stopwatch: Stopwatch, mic: Array3, far_end: Array3,
    linear: Matrix, frame: int, features: Matrix, terms: Array3,
) -> None:  # fmt: skip
    """The default block step up to the network, on (blocks, 1, samples). `frame` is the number of their first."""
    channel, played = canceller.channels[0], canceller.far.history
    for block in range(len(mic)):
        if played.ahead:
            read_block(played, played.now + mic.shape[2], far_end[block])
        begin_block(canceller, mic[block], far_end[block], stopwatch)
        cancel_linearly(canceller, 0, mic[block, 0], linear[block], stopwatch)
        tell_situation(canceller, channel, mic[block, 0])
        take_block(front_end, mic[block, 0], linear[block], channel.filters.steady.misfit)
        for hop in range(front_end.framing.hops):
            extract_features(front_end, hop, canceller.far_frames, canceller.situation)
            copy(front_end.features.values, features[frame])
            copy(front_end.features.terms.values, terms[frame // EVERY])
            frame += 1
        follow_drift(canceller.tracker)


def _run(canceller: DefaultCanceller, front_end: FrontEnd, scene: Scene, rate: int) -> tuple[Signal, Signal, Signal]:
    """The linear output, the features and the terms. A queued far end goes through the product's own timeline."""
    hops, block = front_end.framing.hops, front_end.intake.blocks.shape[1]
    mic, far = np.ascontiguousarray(scene.mic, np.float32).reshape(-1, 1, block), scene.far_end.astype("f4")
    out, features = np.empty((len(mic), block), np.float32), np.empty((len(mic) * hops, FEATURES), np.float32)
    terms, engine = np.empty((len(features) // EVERY, TERMS, BINS), np.float32), Engine(canceller, 1, 1, block, rate)
    step = functools.partial(prepare(record), canceller, front_end, engine.stopwatch)
    if scene.calls is None:
        step(mic, far.reshape(mic.shape), out, 0, features, terms)
        return out, features, terms
    timeline, calls = Timeline(engine, rate), collections.deque(scene.calls)
    for number in range(len(mic)):
        while calls and calls[0].time * rate // RATE <= number * block:
            _, method, samples, start, stop = calls.popleft()
            audio = (far[start * rate // RATE : stop * rate // RATE, None], rate) if method == "put" else ()
            getattr(timeline, method)(*audio, samples and samples * rate // RATE)
        timeline.feed(block)
        step(mic[number : number + 1], engine.far_end[None], out[number:], number * hops, features, terms)
        engine.meters.samples += block
    return out, features, terms


def _frames(audio: Signal, front_end: FrontEnd) -> Signal:
    """As the front end cuts them, before its window."""
    size, hop = len(front_end.framing.analysis), front_end.framing.hop
    return np.lib.stride_tricks.sliding_window_view(np.pad(audio, (size - hop, 0)), size)[::hop]


def _powers(audio: Signal, front_end: FrontEnd) -> Signal:
    spectra = fft.rfft(_frames(audio, front_end)[EVERY - 1 :: EVERY] * front_end.framing.analysis)[:, :BINS]
    return np.pad(spectra.real**2 + spectra.imag**2, ((0, 0), (0, BINS - spectra.shape[1])))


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


def make_example(rng: Generator, corpus: dict[str, Collection]) -> NDArray[Any]:
    rate, block, linear = list(STREAMS)[rng.choice(len(STREAMS), p=list(STREAMS.values()))]
    config = Config(block=block, linear=linear, tail_ms=float(rng.choice([256, 128, 512], p=[0.92, 0.05, 0.03])))
    canceller = assemble_default(config, rate, 1, 1, None, learning=False, weights=None)
    front_end = FrontEnd(canceller.far_frames, block, rate)
    hop = front_end.framing.hop
    chunks = max(2, round(rng.choice([rng.uniform(7, 18), rng.uniform(18, 40)], p=[0.82, 0.18]) * rate / hop / CHUNK))
    frames = chunks * CHUNK
    scene = make_scene(rng, corpus, frames * hop * RATE // rate)
    if rate != RATE:
        signals = {
            name: soxr.resample(part, RATE, rate, "MQ") for name, part in zip(Scene._fields, scene[:5], strict=False)
        }
        scene = scene._replace(**signals)
    out, features, terms = _run(canceller, front_end, scene, rate)

    rest = out.ravel() - scene.voice
    voice, residual, noise, heard, left = (
        _powers(x, front_end) for x in (scene.voice, rest - scene.noise, scene.noise, scene.mic, out.ravel())
    )
    if scene.returns:  # the filter then predicts some of the voice, and no gain can mend what that takes out of it
        residual = np.minimum(residual, np.maximum(left - voice - noise, 0))
    floor = np.minimum(ndimage.uniform_filter(noise, (9, 3)), 2 * ndimage.uniform_filter1d(np.median(noise, 0), 3))
    level = _level(voice) ** 0.8 * _level(heard) ** 0.2 if voice.any() else _level(heard) / 3
    powers = np.stack([part[:, PICKED] for part in (voice, residual, noise, floor, left)]) / np.float32(level)
    powers = (np.log2(powers.clip(2.0**LEAST_OCTAVE)) - LEAST_OCTAVE) * STEPS_PER_OCTAVE
    example = np.zeros(chunks, RECORD)
    example["features"] = np.rint(features * STEPS_PER_UNIT).reshape(chunks, CHUNK, -1)
    labels = _labels(scene.voice, rest, scene.speech_clean_db, hop, hop / rate)
    words = _labels(scene.words, out.ravel() - scene.words, scene.speech_clean_db, hop, hop / rate)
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
