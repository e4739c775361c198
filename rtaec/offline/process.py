"""Cleaning one recording, in constant memory."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.reader import STANDARD
from rtaec.audiofile.writer import audio_writer, output_format
from rtaec.config import Config, output_channels
from rtaec.dsp.learnt import start_with
from rtaec.dsp.statistics import read_copy
from rtaec.engine.building import check_stream
from rtaec.engine.running import Aligner, Core
from rtaec.engine.stats import Stats, make_stats
from rtaec.errors import InputError
from rtaec.offline.alignment import Alignment, Shift, align
from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.warm_start import OPENING_S, learn_opening
from rtaec.support.progress import progress
from rtaec.support.safe_writing import check_output

PIECE_S = 1.0  # read at a time from files
PIPE_PIECE_S = 0.01  # and from pipes, where waiting for more would add latency
OBSERVED_PIECE_S = 0.1  # and for an observer, who sees the statistics after each piece
KEPT_DELAY_MS = 100.0  # of a negative delay_ms, left for the canceller, so that the echo's onset stays in its reach

# Called with the canceller, the far end's shift in ms, and a piece of microphone and of output.
# The two kinds of piece each join up to the whole signal, but differ in length.
Observer = Callable[[Core, float, NDArray[np.float32], NDArray[np.float32]], None]


@dataclasses.dataclass(frozen=True)
class Job:
    inputs: Inputs
    output: Path
    config: Config
    bank: str | None = None
    learn: Path | None = None
    find_offset: bool = True  # without it, nothing is read ahead
    captured: bool = False  # the far end is system audio, which may come after its echo


class Result(NamedTuple):
    stats: Stats
    canceller: Core


def _may_read_ahead(job: Job, pair: Pair) -> bool:
    return job.config.method == "adaptive" and job.find_offset and pair.rereadable


def _with_mic_copy(job: Job, pair: Pair) -> Job:
    """The job, with any copy of the microphone that a first pass finds in its far end."""
    if not _may_read_ahead(job, pair):
        return job
    with contextlib.ExitStack() as stack:
        advance = stack.enter_context(progress(f"{pair.mic_file.path.name}, comparing", pair.mic_file.frames))
        found = Pair(job.inputs, stack).find_mic_copy(advance)
    return dataclasses.replace(job, inputs=dataclasses.replace(job.inputs, mic_copy=found))


def _plan(job: Job, pair: Pair) -> tuple[Alignment, Config]:
    """How to shift the far end before the canceller, and the config that goes with that."""
    config = job.config
    if config.delay_ms is not None and config.delay_ms + config.mic_delay_ms < 0:
        shift = Shift(0.0, (config.delay_ms - KEPT_DELAY_MS) / 1000)
        return Alignment([shift]), dataclasses.replace(config, delay_ms=KEPT_DELAY_MS)
    if config.delay_ms is not None or config.mic_delay_ms or not _may_read_ahead(job, pair):
        return Alignment(), config
    with progress(f"{pair.mic_file.path.name}, aligning", pair.mic_file.frames) as advance:
        return align(job.inputs, config.max_delay_ms / 1000, advance), config


def _shift(pair: Pair, alignment: Alignment) -> None:
    if alignment.shifts:
        pair.shift_far_end([(round(at_s * pair.rate), round(to_s * pair.rate)) for at_s, to_s in alignment.shifts])


def _warm(canceller: Core, inputs: Inputs, alignment: Alignment) -> None:
    """Give it the echo path of the recording's opening, if that holds at the start."""
    with contextlib.ExitStack() as stack:
        _shift(pair := Pair(inputs, stack), alignment)
        opening = next(pair.pieces(round(OPENING_S * pair.rate)), None)
    scout = Core(pair.rate, pair.loudspeakers, pair.microphones, None, canceller.config, None)
    if opening is not None and (learnt := learn_opening(scout, *map(np.ascontiguousarray, opening))) is not None:
        start_with(canceller.engine.default[0], learnt)


def process_recording(job: Job, observer: Observer | None = None) -> Result:
    if job.output != STANDARD:
        others = [Path(path) for path in (job.bank, job.learn) if path is not None]
        check_output(job.output, [job.inputs.mic, *job.inputs.far_end, *others])
        output_format(job.output)
    with contextlib.ExitStack() as stack:
        pair = Pair(job.inputs, stack)
        mic, rate = pair.mic_file, pair.rate
        try:
            check_stream(dataclasses.replace(job.config, delay_ms=None), rate, pair.loudspeakers, pair.microphones)
        except InputError as error:
            raise InputError(f"{mic.name} and its far end: {error}") from None
        writer = audio_writer(
            job.output, rate, output_channels(job.config, pair.microphones), mic.subtype,
            frames=mic.frames, source=mic, raw_encoding=job.inputs.raw.encoding,
        )  # fmt: skip
        write = stack.enter_context(writer)  # first, so that a format which will not do is refused at once
        job = _with_mic_copy(job, pair)
        pair.remove_mic_copy(job.inputs.mic_copy)
        alignment, config = _plan(job, pair)
        _shift(pair, alignment)
        canceller = Core(rate, pair.loudspeakers, pair.microphones, job.bank, config, job.learn)
        stack.callback(canceller.close)
        if job.captured:
            canceller.expect_capture()
        if _may_read_ahead(job, pair) and not config.linear:  # that output shows how a stream's filter converges
            _warm(canceller, job.inputs, alignment)
        advance = stack.enter_context(progress(mic.path.name, mic.frames))
        aligned, frames, busy_s = Aligner(canceller), 0, 0.0

        def shifted_ms() -> float:
            return 1000 * alignment.shift_s(frames / rate)

        def emit(heard: NDArray[np.float32], clean: NDArray[np.float32]) -> None:
            write(clean := aligned(clean))
            if observer is not None:
                observer(canceller, shifted_ms(), heard, clean)

        piece_s = PIPE_PIECE_S if not pair.rereadable else OBSERVED_PIECE_S if observer else PIECE_S
        # Ctrl-C is how a recorder's pipe ends, and what it has delivered cannot be read again.
        with contextlib.nullcontext() if pair.rereadable else contextlib.suppress(KeyboardInterrupt):
            for heard, played in pair.pieces(round(piece_s * rate)):
                began = time.perf_counter()
                clean = canceller.process(np.ascontiguousarray(heard), np.ascontiguousarray(played))
                busy_s += time.perf_counter() - began
                emit(heard, clean)
                frames += len(heard)
                advance(len(heard))
        if not frames:
            raise InputError(f"{mic.name} holds no audio; check how it was recorded")
        emit(heard[:0], canceller.flush())
    readings = canceller.readings()
    if pair.without_copy is not None:
        read_copy(pair.without_copy.remover, rate, readings)
    of_files = dict.fromkeys(each for file in pair.files for each in file.warnings)  # two tracks may say the same
    stats = make_stats(readings, [*of_files, *alignment.with_own(canceller.warnings(readings))], busy_s)
    delay_ms = None if stats.delay_ms is None else stats.delay_ms + shifted_ms()
    return Result(dataclasses.replace(stats, seconds=frames / rate, delay_ms=delay_ms), canceller)
