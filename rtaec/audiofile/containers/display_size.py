"""Stating a picture's shape in a finished Matroska file, which PyAV has no way to do.

The list of tracks is rewritten in its place. FFmpeg spends eight bytes on the size of each track, which leaves room.
"""

import io
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

_SEGMENT, _TRACKS, _TRACK, _VIDEO, _VOID = 0x18538067, 0x1654AE6B, 0xAE, 0xE0, 0xEC
_WIDTH, _HEIGHT, _UNIT = 0x54B0, 0x54BA, 0x54B2
_RATIO = 3  # a unit of the display size. WebM has only pixels
_LONGEST_SIZE = 8  # bytes


def _number(file: BinaryIO) -> tuple[int, int]:
    """An EBML number as it is stored, and the bit in it that marks its length."""
    first = file.read(1)
    length = 9 - first[0].bit_length()
    return int.from_bytes(first + file.read(length - 1)), 1 << 7 * length


def _head(file: BinaryIO) -> tuple[int, int]:
    """An element's ID and size."""
    (name, _), (size, mark) = _number(file), _number(file)
    return name, size - mark


def _children(data: bytes) -> Iterator[tuple[int, bytes]]:
    file = io.BytesIO(data)
    while file.tell() < len(data):
        name, size = _head(file)
        yield name, file.read(size)


def _integer(value: int) -> bytes:
    return value.to_bytes(-(-value.bit_length() // 8) or 1)


def _element(name: int, data: bytes) -> bytes:
    length = -(-(len(data) + 1).bit_length() // 7)  # a size of all ones would mean "unknown"
    return _integer(name) + _integer(len(data) + (1 << 7 * length)) + data


def _filler(count: int) -> bytes:
    """An element of so many bytes, at least two, that readers skip."""
    length = min(count - 1, _LONGEST_SIZE)
    size = count - 1 - length
    return _integer(_VOID) + _integer(size + (1 << 7 * length)) + bytes(size)


def _with_size(track: bytes, width: Fraction, height: int, is_webm: bool) -> bytes:
    ratio = width / height
    size = {_WIDTH: ratio.numerator, _HEIGHT: ratio.denominator, _UNIT: _RATIO}
    size = {_WIDTH: round(width), _HEIGHT: height} if is_webm else size
    stated = b"".join(_element(name, _integer(value)) for name, value in size.items())
    parts = []
    for name, data in _children(track):
        if name == _VIDEO:
            data = b"".join(_element(*each) for each in _children(data) if each[0] != _UNIT) + stated
        parts.append(_element(name, data))
    return b"".join(parts)


def state_display_sizes(path: Path, sizes: Mapping[int, tuple[Fraction, int]], is_webm: bool) -> bool:
    """`sizes` has the width and height at which a track is shown, by its place. False if there is no room for them."""
    with path.open("rb+") as file:
        while (head := _head(file))[0] != _TRACKS:
            file.seek(0 if head[0] == _SEGMENT else head[1], io.SEEK_CUR)
        old = file.read(head[1])
        tracks = [data for name, data in _children(old) if name == _TRACK]  # the checksum is optional, and goes
        new = b"".join(
            _element(_TRACK, _with_size(track, *sizes[place], is_webm) if place in sizes else track)
            for place, track in enumerate(tracks)
        )
        if (spare := len(old) - len(new)) < 2:
            return False
        file.seek(-len(old), io.SEEK_CUR)
        file.write(new + _filler(spare))
    return True
