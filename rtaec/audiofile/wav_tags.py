"""Carrying a WAV's timecode, tags and markers over to its cleaned copy. libsndfile would keep only some of them."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

WAV_FORMATS = ("WAV", "WAVEX", "RF64")
TIMECODE = b"bext"  # the chunk of a Broadcast WAV
# These stay true of audio with the same length and rate. Others, such as peaks and checksums, describe the samples.
KEPT = (TIMECODE, b"iXML", b"axml", b"cart", b"LIST", b"cue ", b"smpl", b"id3 ", b"ID3 ", b"_PMX")
LARGEST_CHUNK_BYTES = 2**24  # a larger one is damage
_SEE_DS64 = 0xFFFFFFFF  # in RF64, in place of a size
_VERSION_AT, _LOUDNESS = 346, slice(412, 422)  # in a bext chunk; version 2 has five measures of loudness
_UNKNOWN_LOUDNESS = b"\xff\x7f" * 5

Chunks = list[tuple[bytes, bytes]]


def chunks(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """The name and size of each, with the file at its content."""
    start, data_size = 12, _SEE_DS64
    while file.seek(start) and len(head := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"ds64":
            data_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == b"data" and size == _SEE_DS64:
            size = data_size
        yield name, size
        start += 8 + size + size % 2


def _without_loudness(bext: bytes) -> bytes:
    if len(bext) < _LOUDNESS.stop or struct.unpack_from("<H", bext, _VERSION_AT)[0] < 2:
        return bext
    return bext[: _LOUDNESS.start] + _UNKNOWN_LOUDNESS + bext[_LOUDNESS.stop :]


def read_tags(path: Path) -> Chunks:
    tags = []
    with path.open("rb") as file:
        if file.read(4) not in (b"RIFF", b"RF64"):
            return []
        for name, size in chunks(file):
            if name in KEPT and size <= LARGEST_CHUNK_BYTES and len(content := file.read(size)) == size:
                tags.append((name, _without_loudness(content) if name == TIMECODE else content))
    return tags


def append_tags(path: Path, tags: Chunks) -> None:
    """To a finished WAV or RF64 file."""
    with path.open("r+b") as file:
        is_rf64 = file.read(4) == b"RF64"
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        for name, content in tags:
            file.write(struct.pack("<4sI", name, len(content)) + content + bytes(len(content) % 2))
        size = file.tell() - 8
        file.seek(20 if is_rf64 else 4)
        file.write(struct.pack("<Q" if is_rf64 else "<I", size))
