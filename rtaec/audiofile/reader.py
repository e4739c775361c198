"""Reading audio files and pipes in pieces, as they were saved."""

import contextlib
import dataclasses
import io
import os
import re
import stat
import struct
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec.audiofile.descriptor import sound_file
from rtaec.audiofile.wav_tags import chunks
from rtaec.dsp.meters import LARGEST_SAMPLE
from rtaec.errors import InputError
from rtaec.notices import Notice
from rtaec.support.samples import Resampler, pick_channels
from rtaec.support.signals import interruptible

STANDARD = Path("-")  # standard input or output
RAW_SUBTYPES = {"s16": "PCM_16", "s24": "PCM_24", "s32": "PCM_32", "f32": "FLOAT", "ulaw": "ULAW", "alaw": "ALAW"}
RAW_SUFFIXES = (".raw", ".pcm")
UNKNOWN_FRAMES = 2**48  # libsndfile reports more than this for a stream of unknown length
LOWEST_RATE_HZ = 1000  # resampling up from less would take unbounded memory
SKIP_FRAMES = 65536
_URL = re.compile(r"[A-Za-z][\w+.-]+:[/\\]")  # as a path shows it; one letter is a drive
_OGG_HEADER_BYTES, _OGG_FIRST_PAGE = 27, 2  # before a page's table of lengths; the flag with which a stream begins
_SYSTEM_ERROR = 2  # libsndfile's SF_ERR_SYSTEM


@dataclasses.dataclass(frozen=True)
class RawFormat:
    """How to read headerless, little-endian PCM. Without a rate, input must have a header."""

    rate: int | None = None
    channels: int = 1
    encoding: str = "s16"


class Source(Protocol):
    channels: int

    def read(self, frames: int) -> NDArray[np.float32]:
        """(frames, channels); fewer only at the end."""


class Recording(Source, Protocol):
    """One audio track of a file or pipe."""

    path: Path
    name: str
    rate: int
    frames: int | None  # as far as the file tells beforehand
    format: str
    subtype: str
    is_file: bool  # it can be opened a second time
    track: int  # its number, from 1
    tracks: int
    warnings: list[Notice]

    def close(self) -> None: ...


class NeedsFFmpeg(InputError):
    """A file that libsndfile cannot read, or not all of."""


def name_of(path: Path) -> str:
    return "standard input" if path == STANDARD else str(path)


def choose_track(name: str, descriptions: Sequence[str], track: int | None, besides: int | None) -> int:
    """`track`, or else the only one, or the only one `besides` that which is taken."""
    numbers = range(1, len(descriptions) + 1)
    fitting = [n for n in numbers if (n == track if track is not None else n != besides or len(numbers) == 1)]
    if len(fitting) == 1:
        return fitting[0]
    if len(numbers) == 1:
        raise InputError(
            f"{name} has no audio track {track}, but only one; name its channels instead, or leave that out"
        )
    problem = f"has {len(numbers)} audio tracks" if track is None else f"has no audio track {track}"
    listed = "".join(f"\n  track {number}: {text}" for number, text in zip(numbers, descriptions, strict=True))
    raise InputError(f"{name} {problem}; choose from these with --mic-track N and --far-end-track N:{listed}")


def _has_several_streams(file: io.FileIO) -> bool:
    """Whether an Ogg file's second page begins a stream too. libsndfile would read the first alone."""
    file.seek(0)
    if len(page := file.read(_OGG_HEADER_BYTES)) < _OGG_HEADER_BYTES or not page.startswith(b"OggS"):
        return False
    file.seek(sum(file.read(page[-1])), os.SEEK_CUR)
    return len(page := file.read(6)) == 6 and page.startswith(b"OggS") and bool(page[5] & _OGG_FIRST_PAGE)


def _stale_size_at(file: io.FileIO) -> int | None:
    """Where a WAV's data size is stored, if its writer never came back to correct it."""
    head, end = file.read(12), os.fstat(file.fileno()).st_size
    if head[:4] != b"RIFF" or head[8:] != b"WAVE":
        return None
    for name, size in chunks(file):
        if name == b"data":
            start = file.tell()
            file.seek(size + size % 2, os.SEEK_CUR)
            following = file.read(8)
            if len(following) < 8:
                return None
            name, size = struct.unpack("<4sI", following)
            is_chunk = name.isascii() and name.decode().isprintable() and file.tell() + size <= end
            return None if is_chunk or name.startswith((b"TAG", b"ID3")) else start - 4
    return None


class _OpenEnded(io.FileIO):
    """Shows a WAV's data size as "to the end of the file"."""

    size_at = 0

    def readinto(self, buffer: Any) -> int:
        offset, count = self.size_at - self.tell(), super().readinto(buffer) or 0
        for index in range(max(0, offset), min(count, offset + 4)):
            memoryview(buffer)[index] = 0xFF
        return count


class AudioFile:
    """A `Recording` that libsndfile reads."""

    track = tracks = 1

    def __init__(self, path: Path, raw: RawFormat | None = None, descriptor: int | None = None) -> None:
        """With a `descriptor`, that is read in place of the path, and stays open."""
        self._descriptor = 0 if path == STANDARD else descriptor
        self.path, self.name = path, name_of(path)
        self.warnings, self._reading = list[Notice](), threading.Lock()
        with contextlib.ExitStack() as stack:
            try:
                self._file = interruptible(lambda: stack.enter_context(self._open(stack, raw or RawFormat())))
            except OSError as error:
                if _URL.match(self.name):
                    raise InputError(f"{self.name} is no local file, and rtaec opens no URL; download it") from error
                reason = "it is a directory" if Path(self.name).is_dir() else error.strerror  # Windows would deny it
                raise InputError(f"cannot read {self.name}: {reason}; check the path") from error
            except soundfile.LibsndfileError as error:
                raise (NeedsFFmpeg if self.is_file else InputError)(
                    f"{self.name} is not audio that rtaec can read from a pipe ({error.error_string.rstrip('.')}); "
                    "save it as a file, send WAV, or give --raw-rate for headerless PCM"
                ) from error
            if self._file.samplerate < LOWEST_RATE_HZ:
                raise InputError(f"{self.name} claims a rate of {self._file.samplerate} Hz; its header is damaged")
            self._opened = stack.pop_all()
        self.rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.format: str = self._file.format
        self.subtype: str = self._file.subtype
        self.frames: int | None = self._file.frames if self.is_file and self._file.frames < UNKNOWN_FRAMES else None

    def _open(self, stack: contextlib.ExitStack, raw: RawFormat) -> contextlib.AbstractContextManager[Any]:
        standard = self.path == STANDARD
        if standard and sys.stdin.isatty():
            raise InputError("standard input is a terminal; pipe audio into it, or name a file")
        given = self._descriptor
        file = stack.enter_context(_OpenEnded(self.path) if given is None else _OpenEnded(given, closefd=False))
        self._is_pipe = not stat.S_ISREG(os.fstat(file.fileno()).st_mode)  # on Windows, a pipe claims to be seekable
        self.is_file = not (self._is_pipe or standard)
        form: dict[str, Any] = {}
        if raw.rate is not None and (not self.is_file or self.path.suffix.lower() in RAW_SUFFIXES):
            form = {"samplerate": raw.rate, "channels": raw.channels, "subtype": RAW_SUBTYPES[raw.encoding]}
            form |= {"format": "RAW", "endian": "LITTLE"}
        elif not self._is_pipe:
            size_at = _stale_size_at(file)
            if self.is_file and _has_several_streams(file):
                raise NeedsFFmpeg(f"{self.name} has several tracks")
            file.seek(0)
            if size_at is not None:
                file.size_at = size_at
                return soundfile.SoundFile(file)
        return sound_file(os.dup(file.fileno()), **form)

    def _read_pipe(self, frames: int) -> NDArray[np.float32]:
        """Windows reports a pipe's end as a system error, for which soundfile would drop the last frames."""
        out, handle = np.empty((frames, self.channels), np.float32), self._file._file
        count = soundfile._snd.sf_readf_float(handle, soundfile._ffi.from_buffer("float[]", out), frames)
        if (code := soundfile._snd.sf_error(handle)) not in (0, _SYSTEM_ERROR):
            raise soundfile.LibsndfileError(code)
        return out[:count]

    def _read(self, frames: int) -> NDArray[np.float32]:
        with self._reading:
            if self._is_pipe:
                return self._read_pipe(frames)
            return np.asarray(self._file.read(frames, "float32", always_2d=True))

    def read(self, frames: int) -> NDArray[np.float32]:
        try:
            return interruptible(lambda: self._read(frames))
        except soundfile.LibsndfileError as error:
            raise InputError(
                f"{self.name} is damaged or cut short ({error.error_string.rstrip('.')}); "
                "copy it again, or let ffmpeg convert what is left"
            ) from error

    def close(self) -> None:
        """A read that a signal has left behind may wait for ever, and then the file stays open for it."""
        if self._reading.acquire(blocking=not self._is_pipe):
            self._opened.close()
            self._reading.release()


class Resampled:
    """A source at another rate, with no added delay."""

    def __init__(self, source: Source, rate: int, new_rate: int) -> None:
        self.channels, self._source, self._ratio = source.channels, source, rate / new_rate
        self._resampler, self._ended = Resampler(rate, new_rate, source.channels), False
        self._ready = np.zeros((0, source.channels), np.float32)

    def read(self, frames: int) -> NDArray[np.float32]:
        while len(self._ready) < frames and not self._ended:
            wanted = int((frames - len(self._ready)) * self._ratio) + 64
            piece = self._source.read(wanted)
            self._ended = len(piece) < wanted
            self._ready = np.concatenate([self._ready, self._resampler.convert(piece, self._ended)])
        piece, self._ready = self._ready[:frames], self._ready[frames:]
        return piece


def at_rate(file: Recording, rate: int) -> Source:
    return file if file.rate == rate else Resampled(file, file.rate, rate)


class Joined:
    """Sources side by side, or some of their channels. Shorter ones are padded with silence."""

    def __init__(self, sources: Sequence[Source], numbers: Sequence[int] | None = None) -> None:
        available = sum(source.channels for source in sources)
        self._sources, self._picked = (
            sources,
            pick_channels(numbers or range(1, available + 1), available, "the far end"),
        )
        self.channels = len(self._picked)

    def read(self, frames: int) -> NDArray[np.float32]:
        pieces = [source.read(frames) for source in self._sources]
        out, at = np.zeros((max(map(len, pieces)), sum(piece.shape[1] for piece in pieces)), np.float32), 0
        for piece in pieces:
            out[: len(piece), at : at + piece.shape[1]] = piece
            at += piece.shape[1]
        return out[:, self._picked]


def skip(source: Source, frames: int) -> None:
    for done in range(0, frames, SKIP_FRAMES):
        source.read(min(SKIP_FRAMES, frames - done))


def sound_only(audio: NDArray[Any]) -> NDArray[Any]:
    """A copy in which the samples that the canceller would silence are zero."""
    return np.where(np.abs(audio) <= LARGEST_SAMPLE, audio, 0)
