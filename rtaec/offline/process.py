"""Cleaning one recording, in constant memory."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.config import Config
from rtaec.engine.building import check_stream
from rtaec.engine.running import Aligner, Core
from rtaec.engine.stats import Stats
from rtaec.errors import InputError
from rtaec.offline.gaps import Shift, find_shifts
from rtaec.offline.offset import find_offset
from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.reader import STANDARD
from rtaec.offline.writer import audio_writer, output_format
from rtaec.support.progress import progress
from rtaec.support.safe_writing import check_output

PIECE_S = 1.0  # read at a time from files
PIPE_PIECE_S = 0.01  # and from pipes, where waiting for more would add latency
OBSERVED_PIECE_S = 0.1  # and for an observer, who sees the statistics after each piece
SWAPPED_S = 1.0  # swapped files look like a far end that is late by the device's latency,
PLAIN_SKEW = 2.5  # unless the room plainly rings in the right direction
KEPT_DELAY_MS = 100.0  # of a large offset, left for the canceller, so that the echo's onset stays in its reach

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
    find_offset: bool = True


class Result(NamedTuple):
    stats: Stats
    canceller: Core


def _may_search(job: Job, pair: Pair) -> bool:
    config = job.config
    automatic = config.method == "adaptive" and config.delay_ms is None and not config.mic_delay_ms
    return job.find_offset and pair.rereadable and automatic


def _find_gaps(job: Job, pair: Pair, shift_ms: float) -> list[Shift]:
    if not _may_search(job, pair):
        return []
    with progress(f"{pair.mic_file.path.name}, looking for gaps", pair.mic_file.frames) as advance:
        return find_shifts(job.inputs, shift_ms / 1000, job.config.max_delay_ms / 1000, advance)


def _plan_shift(job: Job, pair: Pair) -> tuple[float, Config, list[str]]:
    """The ms by which to delay the far end before the canceller, its config, and any warning."""
    config = job.config
    if config.delay_ms is not None:
        if config.delay_ms + config.mic_delay_ms >= 0:
            return 0.0, config, []
        return config.delay_ms - KEPT_DELAY_MS, dataclasses.replace(config, delay_ms=KEPT_DELAY_MS), []
    offset = find_offset(job.inputs, config.max_delay_ms / 1000) if _may_search(job, pair) else None
    if offset is None:
        return 0.0, config, []
    shift_ms = 1000 * offset.delay_s - min(KEPT_DELAY_MS, config.max_delay_ms / 2)
    if -SWAPPED_S < offset.delay_s < 0 and offset.skew < PLAIN_SKEW:
        late = f"the far end comes {-1000 * offset.delay_s:.0f} ms after its echo, and was brought forward"
        return shift_ms, config, [f"{late}; check whether it and the microphone are swapped"]
    return shift_ms, config, []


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
        shift_ms, config, own_warnings = _plan_shift(job, pair)
        shifts = _find_gaps(job, pair, shift_ms)
        if shift_ms or shifts:
            later = [(round(shift.at_s * rate), round(shift.by_s * rate)) for shift in shifts]
            pair.delay_far_end(round(shift_ms * rate / 1000), later)
        canceller = Core(rate, pair.loudspeakers, pair.microphones, job.bank, config, job.learn)
        stack.callback(canceller.close)
        writer = audio_writer(
            job.output, rate, pair.microphones, mic.subtype,
            frames=mic.frames, like=mic.format, raw_encoding=job.inputs.raw.encoding,
        )  # fmt: skip
        write, advance = stack.enter_context(writer), stack.enter_context(progress(mic.path.name, mic.frames))
        aligned, frames, busy_s = Aligner(canceller), 0, 0.0

        def shifted_ms() -> float:
            return shift_ms + 1000 * sum(shift.by_s for shift in shifts if shift.at_s * rate <= frames)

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
    stats = canceller.stats(busy_s)
    delay_ms = None if stats.delay_ms is None else stats.delay_ms + shifted_ms()
    warnings = (*own_warnings, *(str(shift) for shift in shifts if shift.is_gap), *stats.warnings)
    return Result(dataclasses.replace(stats, seconds=frames / rate, delay_ms=delay_ms, warnings=warnings), canceller)
