"""A microphone recording and its far end, read in step."""

import collections
import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.opening import open_recording
from rtaec.audiofile.reader import STANDARD, Joined, RawFormat, Recording, Source, at_rate, choose_track, name_of, skip
from rtaec.dsp.mic_copy.fit import Fit
from rtaec.errors import InputError
from rtaec.offline.mic_copy import WithoutCopy, find_copy
from rtaec.offline.waiting import IdleWatch
from rtaec.support.samples import fit_frames, pick_channels


@dataclasses.dataclass(frozen=True)
class Inputs:
    """With no far-end files, the far end is a track or some channels of the microphone's file."""

    mic: Path
    far_end: tuple[Path, ...] = ()
    mic_channels: tuple[int, ...] | None = None
    far_end_channels: tuple[int, ...] | None = None
    raw: RawFormat = dataclasses.field(default_factory=RawFormat)
    mic_track: int | None = None
    far_end_track: int | None = None
    mic_copy: Fit | None = None  # from `Pair.find_mic_copy`; the far end is then read without that copy


def _shares_track(inputs: Inputs, mic: Recording) -> bool:
    """Whether the far end is some channels of the microphone's own track."""
    if inputs.far_end not in ((), (inputs.mic,)):
        return False
    if mic.tracks == 1:
        choose_track(mic.name, [""], inputs.far_end_track, None)
    if inputs.far_end_channels:
        return inputs.far_end_track in (None, mic.track)
    if inputs.far_end_track == mic.track:
        raise InputError(
            f"track {mic.track} of {mic.name} cannot be both microphone and far end; "
            "name another track, or the far end's channels (--far-end-channels)"
        )
    if not inputs.far_end and mic.tracks == 1:
        raise InputError("no far end is given; name its file (--far-end), or its channels (--far-end-channels)")
    return False


class Pair:
    def __init__(self, inputs: Inputs, stack: contextlib.ExitStack) -> None:
        def opened(path: Path, track: int | None, besides: int | None = None) -> Recording:
            return stack.enter_context(contextlib.closing(open_recording(path, inputs.raw, track, besides)))

        far_paths = inputs.far_end or (inputs.mic,)
        one_file = far_paths == (inputs.mic,)
        if [inputs.mic, *inputs.far_end].count(STANDARD) > 1 and not (one_file and inputs.far_end_channels):
            raise InputError("standard input can be read only once; name its far-end channels with --far-end-channels")
        mic = self.mic_file = opened(inputs.mic, inputs.mic_track, inputs.far_end_track if one_file else None)
        shared, taken = _shares_track(inputs, mic), mic.track if one_file else None
        self._waiting: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
        if not shared and (pipes := [name_of(path) for path in far_paths if not os.path.isfile(path)]):
            self._waiting = stack.enter_context(contextlib.closing(IdleWatch(" and ".join(pipes)))).waiting
        with self._waiting():
            files = [] if shared else [opened(path, inputs.far_end_track, taken) for path in far_paths]
        self.files = [mic, *files]
        self._far: Source | None = None
        if not shared:
            self._far = Joined([at_rate(file, mic.rate) for file in files], inputs.far_end_channels)
        self._far_channels = pick_channels(inputs.far_end_channels or (), mic.channels, mic.name) if shared else []
        others = [index + 1 for index in range(mic.channels) if index not in self._far_channels]
        self._mic_channels = pick_channels(inputs.mic_channels or others, mic.channels, mic.name)
        if not self._mic_channels:
            raise InputError(f"the far end takes every channel of {mic.name}; leave one for the microphone")
        self.rate, self.microphones = mic.rate, len(self._mic_channels)
        self.loudspeakers = len(self._far_channels) if self._far is None else self._far.channels
        self.rereadable = all(file.is_file for file in self.files)
        self._inputs, self._opened, self._silence = inputs, opened, 0
        self._position, self._shifts = 0, collections.deque[tuple[int, int]]()
        self.without_copy: WithoutCopy | None = None
        self.remove_mic_copy(inputs.mic_copy)

    def remove_mic_copy(self, fit: Fit | None) -> None:
        """Before reading or shifting: subtract any copy of the microphone from the far end, starting with `fit`."""
        if fit is not None:
            mic_again = self._mic_alone(self._opened(self._inputs.mic, self.mic_file.track))
            self._far = self.without_copy = WithoutCopy(self._far_alone(), mic_again, self.rate, fit)

    def _mic_alone(self, file: Recording) -> Source:
        return Joined([file], [index + 1 for index in self._mic_channels])

    def _far_alone(self) -> Source:
        if self._far is not None:
            return self._far
        if not self.rereadable:
            raise InputError("a far end in the microphone's own pipe cannot be brought forward; set mic_delay_ms")
        return Joined([self._opened(self._inputs.mic, self.mic_file.track)], self._inputs.far_end_channels)

    def find_mic_copy(self, advance: Callable[[float], None]) -> Fit | None:
        """This reads the files, so the pair is of no use afterwards."""
        return find_copy(self._far_alone(), self._mic_alone(self.mic_file), self.rate, advance)

    def shift_far_end(self, shifts: Sequence[tuple[int, int]] = ()) -> None:
        """Before reading: from each frame on, delay the far end by so many frames, or bring it forward."""
        self._far = self._far_alone()
        self._shifts.extend((at, to - earlier) for (_, earlier), (at, to) in itertools.pairwise([(0, 0), *shifts]))

    def read_far_end(self, frames: int) -> NDArray[np.float32]:
        """After `shift_far_end`: the next frames of the far end alone, padded with silence."""
        assert self._far is not None
        while self._shifts and self._shifts[0][0] <= self._position:
            self._silence += self._shifts.popleft()[1]
            skip(self._far, -self._silence)
            self._silence = max(0, self._silence)
        if self._shifts and (before := self._shifts[0][0] - self._position) < frames:
            return np.concatenate([self.read_far_end(before), self.read_far_end(frames - before)])
        silent = min(frames, self._silence)
        self._silence, self._position = self._silence - silent, self._position + frames
        with self._waiting():
            piece = self._far.read(frames - silent)
        return fit_frames(np.pad(piece, ((silent, 0), (0, 0))) if silent else piece, frames)

    def read_mic(self, frames: int) -> NDArray[np.float32]:
        return self.mic_file.read(frames)[:, self._mic_channels]

    def pieces(self, frames: int) -> Iterator[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """(mic, far end) of equal length, until the microphone ends."""
        while len(piece := self.mic_file.read(frames)):
            far_end = piece[:, self._far_channels] if self._far is None else self.read_far_end(len(piece))
            yield piece[:, self._mic_channels], far_end
