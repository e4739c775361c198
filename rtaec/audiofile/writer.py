"""Writing audio files and raw PCM in pieces."""

import contextlib
import errno
import functools
import io
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec.audiofile.descriptor import sound_file
from rtaec.audiofile.reader import RAW_SUBTYPES, RAW_SUFFIXES, STANDARD, Recording
from rtaec.audiofile.wav_tags import TIMECODE, WAV_FORMATS, Chunks, append_tags, read_tags
from rtaec.errors import InputError, RtaecError
from rtaec.notices import Code, Notice
from rtaec.support.safe_writing import replacing, write_failed
from rtaec.support.samples import from_frames, to_frames

Write = Callable[[NDArray[np.float32]], None]

FORMATS = {"": "WAV", ".aif": "AIFF", ".oga": "OGG"} | dict.fromkeys(RAW_SUFFIXES, "RAW")
FORMATS |= {f".{name.lower()}": name for name in ("WAV", "RF64", "W64", "FLAC", "OGG", "AIFF", "AU", "CAF")}
# What FFmpeg writes, by its names.
MUXERS = {".m4a": "ipod", ".aac": "adts", ".mkv": "matroska", ".mka": "matroska"}
MUXERS |= {f".{name}": name for name in ("mp3", "opus", "webm", "mp4", "mov")}
WAV_SAMPLES = 2**29 - 2**10  # fit a WAV's 4 GiB in any sample format; beyond that it becomes RF64
PIECE_FRAMES = 16384  # the Vorbis encoder overflows its stack on much larger writes
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "ULAW": 16, "ALAW": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = ("FLOAT", "DOUBLE")
_BINARY = getattr(os, "O_BINARY", 0)
# Their header must be written only once. Their last frames are written on closing, where libsndfile ignores errors.
_STREAMED = ("FLAC", "OGG")
# libsndfile commands that soundfile has no name for
_UPDATE_HEADER_AUTO, _RF64_AUTO_DOWNGRADE = 0x1061, 0x1210


def output_format(path: Path) -> str:
    if (form := (FORMATS | MUXERS).get(path.suffix.lower())) is None:
        raise InputError(
            f"cannot tell which format {path} should have; "
            "end it in .wav, .flac, .ogg, .aiff, .raw, .m4a, .opus, .mp3, .webm, .mp4, .mov or .mkv"
        )
    return form


def _subtype(container: str, wanted: str) -> str:
    """`wanted` if the container has it, else the nearest that loses least."""
    exact = wanted in _BITS or wanted in _FLOATS
    choices = [wanted, "PCM_24" if _BITS.get(wanted, 32) > 16 else "PCM_16"] if exact else ["PCM_16"]
    return next((s for s in choices if soundfile.check_format(container, s)), soundfile.default_subtype(container))


def _encoded(frames: NDArray[np.float32], subtype: str) -> NDArray[Any]:
    """libsndfile would truncate some integer formats, and wrap others."""
    if subtype not in _BITS:
        return frames if subtype in _FLOATS else frames.clip(-1, 1)
    steps = 2.0 ** (_BITS[subtype] - 1)
    lowest = -steps + (subtype in ("ULAW", "ALAW"))
    return np.asarray(np.rint(frames.astype(float) * steps).clip(lowest, steps - 1) * (2**31 / steps), np.int32)


@functools.cache
def _g711_codes(subtype: str) -> NDArray[np.uint8]:
    """libsndfile's byte for each 16-bit sample, by its bits."""
    samples, encoded = np.arange(2**16, dtype=np.uint16).view(np.int16), io.BytesIO()
    soundfile.write(encoded, _encoded(to_frames(samples, 1, "samples"), subtype), 8000, subtype, format="RAW")
    return np.frombuffer(encoded.getvalue(), np.uint8)


def _raw_bytes(frames: NDArray[np.float32], encoding: str) -> bytes:
    if encoding in ("ulaw", "alaw"):
        return _g711_codes(RAW_SUBTYPES[encoding])[from_frames(frames, np.int16).view(np.uint16)].tobytes()
    if encoding == "s24":
        return from_frames(frames, "<i4").reshape(-1, 1).view(np.uint8)[:, 1:].tobytes()
    return from_frames(frames, {"s16": "<i2", "s32": "<i4", "f32": "<f4"}[encoding]).tobytes()


def _raw_to_stdout(encoding: str) -> Write:
    def write(frames: NDArray[np.float32]) -> None:
        data = _raw_bytes(frames, encoding)
        try:
            while data:
                data = data[os.write(1, data) :]
        except OSError as error:
            if error.errno in (errno.EPIPE, errno.EINVAL):  # the second is how Windows tells it
                raise RtaecError("the program that reads the output has closed the pipe") from error
            raise write_failed("standard output", error) from error

    if os.isatty(1):
        raise InputError("standard output is a terminal; pipe the audio to a program, or name a file with -o")
    return write


def _tags_for(path: Path, container: str, source: Recording | None) -> Chunks:
    """Those of the source that the output can hold."""
    if source is None or not source.is_file or source.format not in WAV_FORMATS:
        return []
    tags = read_tags(source.path)
    if container in WAV_FORMATS:
        return tags
    if TIMECODE in dict(tags):
        text = f"{path} cannot hold the timecode of {source.name}; write to .wav if an editor is to place it by that"
        source.warnings.append(Notice(Code.COPY_INCOMPLETE, text))
    return []


@contextlib.contextmanager
def audio_writer(
    path: Path,
    rate: int,
    channels: int,
    subtype: str,
    *,
    frames: int | None = None,
    source: Recording | None = None,
    raw_encoding: str = "s16",
    live: bool = False,
) -> Iterator[Write]:
    """Yield a function that appends (frames, channels).

    A file takes its place only when all is written, unless `live`: then it is valid after every write.
    `frames` is the expected length, and `source` what the audio replaces: a WAV with its tags, or a video's track.
    """
    if path == STANDARD:
        yield _raw_to_stdout(raw_encoding)
        return
    if os.path.normcase(path) == os.devnull:  # libsndfile cannot open Windows' own
        yield lambda _frames: None
        return
    container = output_format(path)
    tags = _tags_for(path, container, source)
    if container in MUXERS.values():
        from rtaec.audiofile.containers.encoding import container_writer

        with (
            contextlib.nullcontext(path) if live else replacing(path) as target,
            container_writer(path, target, container, rate, channels, source, live) as append,
        ):
            yield append
        return
    unbounded = container == "WAV" and (frames is None or frames * channels > WAV_SAMPLES)
    if container == "WAV":
        container = "RF64" if unbounded else source.format if source and source.format in ("WAVEX", "RF64") else "WAV"
    subtype = RAW_SUBTYPES[raw_encoding] if container == "RAW" else _subtype(container, subtype)
    with contextlib.ExitStack() as stack:
        target = path if live else stack.enter_context(replacing(path))
        try:
            descriptor = os.open(target, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _BINARY, 0o666)
            file = stack.enter_context(sound_file(descriptor, "w", rate, channels, subtype, format=container))
        except OSError as error:
            raise write_failed(path, error) from error
        except soundfile.LibsndfileError as error:
            if "system" in error.error_string.lower():
                raise _failure(path) from error
            raise InputError(f"cannot write {channels} channel(s) at {rate} Hz to {path}; use a .wav file") from error
        streamed = container in _STREAMED
        for command, wanted in ((_UPDATE_HEADER_AUTO, live and not streamed), (_RF64_AUTO_DOWNGRADE, unbounded)):
            if wanted:
                soundfile._snd.sf_command(file._file, command, soundfile._ffi.NULL, 1)

        def write(piece: NDArray[np.float32]) -> None:
            try:
                for start in range(0, len(piece), PIECE_FRAMES):
                    file.write(_encoded(piece[start : start + PIECE_FRAMES], subtype))
            except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts on a short write
                raise _failure(path) from error

        try:
            with file:
                yield write
                written = file.frames
            if streamed and written and target.is_file() and not _reads_up_to(target, written):
                raise _failure(path)
        except soundfile.LibsndfileError as error:
            raise _failure(path) from error
        if tags and target.is_file():
            try:
                append_tags(target, tags)
            except OSError as error:
                raise write_failed(path, error) from error


def _reads_up_to(path: Path, frames: int) -> bool:
    with sound_file(os.open(path, os.O_RDONLY | _BINARY)) as file:
        return bool(file.frames == frames and file.seek(frames - 1) == frames - 1 and len(file.read(1)))


def _failure(path: Path) -> RtaecError:
    return RtaecError(f"cannot write {path}: the disk is full or has failed; free some space, or write elsewhere")


def write_audio(path: Path, audio: NDArray[Any], rate: int, subtype: str = "FLOAT") -> None:
    frames = np.asarray(audio, np.float32).reshape(len(audio), -1)
    with audio_writer(path, rate, frames.shape[1], subtype, frames=len(frames)) as write:
        write(frames)
