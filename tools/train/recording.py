"""Running the product's own block step on a scene, up to the network, and keeping what the network would see."""

import collections
import functools
from typing import Any, NamedTuple

import numpy as np

from rtaec.dsp.default import DefaultCanceller, begin_block, cancel_linearly, take_beam, take_microphone
from rtaec.dsp.delay.read_position import read_block
from rtaec.dsp.delay.tracker import follow_drift
from rtaec.dsp.far_end.kinds import QUEUED
from rtaec.dsp.far_end.queued import QueuedFarEnd, lay_ahead, move_position, take_over, tell_position
from rtaec.dsp.far_end.sender import Sender
from rtaec.dsp.maths.vectors import copy
from rtaec.dsp.step import Engine
from rtaec.dsp.stopwatch import Stopwatch
from rtaec.dsp.suppress.features import FEATURES
from rtaec.dsp.suppress.scales import BINS
from rtaec.dsp.suppress.spectra import TERMS
from rtaec.dsp.suppress.suppressor import FrontEnd, extract_features
from rtaec.engine.producer import Producer
from rtaec.jit.kernels import entry, prepare
from rtaec.jit.state import Array3, Array4, Indices, Matrix, State, zeros
from tools.train.arrays import Steering
from tools.train.corpus import RATE, Signal
from tools.train.scenes import Scene

EVERY = 3  # one frame in so many has values per bin


class Log(State):
    features: Matrix  # per frame
    terms: Array3  # these four are of every EVERY-th
    weights: Array4  # as a Steering's; a beam's block must be one hop for them
    masks: Matrix
    references: Indices
    frame: int

    def __init__(self, frames: int, beam_inputs: int) -> None:
        picked = frames // EVERY
        self.features, self.terms = zeros(frames, FEATURES), zeros(picked, TERMS, BINS)
        self.weights, self.masks = zeros(picked, beam_inputs, 2, BINS), zeros(picked, BINS)
        self.references = np.zeros(picked, np.int64)


class Recording(NamedTuple):
    linear: Signal  # (microphones, samples)
    features: Signal
    terms: Signal
    steering: Steering | None


@entry
def _record(
    canceller: DefaultCanceller, front_end: FrontEnd, stopwatch: Stopwatch, mic: Array3, far_end: Array3,
    linear: Array3, log: Log,
) -> None:  # fmt: skip
    """The audio is (blocks, channels, samples)."""
    played = canceller.far.history
    for block in range(len(mic)):
        if canceller.tracker.kind == QUEUED:
            read_block(played, played.now + mic.shape[2], far_end[block])
        begin_block(canceller, mic[block], far_end[block], stopwatch)
        for m in range(mic.shape[1]):
            cancel_linearly(canceller, m, mic[block, m], linear[block, m], stopwatch)
        if len(canceller.beamformer):
            beam = canceller.beamformer[0]
            take_beam(canceller, mic[block], linear[block], front_end)
            copy(beam.weights.values, log.weights[log.frame // EVERY])
            copy(beam.mask.values, log.masks[log.frame // EVERY])
            log.references[log.frame // EVERY] = canceller.reference
        else:
            take_microphone(canceller, 0, mic[block, 0], linear[block, 0], front_end)
        for hop in range(front_end.framing.hops):
            extract_features(front_end, hop, canceller.far_frames, canceller.situation)
            copy(front_end.features.values, log.features[log.frame])
            copy(front_end.features.terms.values, log.terms[log.frame // EVERY])
            log.frame += 1
        follow_drift(canceller.tracker)


def record(canceller: DefaultCanceller, front_end: FrontEnd, scene: Scene, rate: int) -> Recording:
    """A queued far end goes through the product's own inbox."""
    block, microphones, far = canceller.tracker.block, len(canceller.channels), scene.far_end.astype(np.float32)
    mic = np.ascontiguousarray(scene.mic.reshape(microphones, -1, block).swapaxes(0, 1), np.float32)
    linear, engine = np.empty_like(mic), Engine(canceller, microphones, 1, block, rate)
    beam = canceller.beamformer[0] if len(canceller.beamformer) else None
    log = Log(len(mic) * front_end.framing.hops, len(beam.inputs) if beam else 1)
    step = functools.partial(prepare(_record), canceller, front_end, engine.stopwatch)
    if scene.calls is None:
        step(mic, far.reshape(-1, 1, block), linear, log)
    else:
        sender, calls = Sender(1, rate), collections.deque(scene.calls)
        producer, queued = Producer(sender), QueuedFarEnd(sender.inbox, canceller.tracker)
        take_over(queued, engine.far_end, 0)
        for number in range(len(mic)):
            while calls and calls[0].time * rate // RATE <= number * block:
                _, method, samples, start, stop = calls.popleft()
                audio = (far[start * rate // RATE : stop * rate // RATE, None], rate) if method == "put" else ()
                act: Any = (
                    functools.partial(move_position, queued, 0) if method == "slip" else getattr(producer, method)
                )
                act(*audio, samples and samples * rate // RATE)
            lay_ahead(queued)
            step(mic[number : number + 1], engine.far_end[None], linear[number:], log)
            tell_position(queued, 0)
    steering = Steering(log.weights, log.masks, log.references, beam.spacing) if beam else None
    return Recording(linear.swapaxes(0, 1).reshape(microphones, -1), log.features, log.terms, steering)
