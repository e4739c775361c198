"""An .npz whose members can be memory-mapped: np.load ignores mmap_mode for archives."""

import math
import mmap
import os
import shutil
import struct
import tokenize
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

ALIGNMENT = 64  # bytes: a cache line, and what an .npy header is padded to
LOCAL_HEADER = struct.Struct("<4s22xHH")  # signature, name length, extra length
ZIP64_EXTRA = 20  # bytes that zipfile adds to a local header
PADDING_TAG = 0xD935  # the extra field that Android's zipalign uses; readers skip it
# All that zipfile and NumPy raise for a file that is not a whole archive of arrays.
DAMAGED = (zipfile.BadZipFile, ValueError, EOFError, TypeError, OverflowError, NotImplementedError,
           struct.error, SyntaxError, tokenize.TokenError)  # fmt: skip


def write_member(archive: zipfile.ZipFile, name: str, length: int | None, pieces: Iterable[NDArray[Any]]) -> None:
    """Store the concatenation of `pieces`, `length` rows in all (None for a scalar), uncompressed and aligned."""
    assert archive.fp is not None
    info = zipfile.ZipInfo(f"{name}.npy")
    padding = -(archive.fp.tell() + LOCAL_HEADER.size + len(info.filename) + 4 + ZIP64_EXTRA) % ALIGNMENT
    info.extra = struct.pack("<HH", PADDING_TAG, padding) + bytes(padding)
    with archive.open(info, "w", force_zip64=True) as member:
        for index, piece in enumerate(pieces):
            if index == 0:
                shape = () if length is None else (length, *piece.shape[1:])
                npy.write_array_header_1_0(member, {"descr": piece.dtype.str, "fortran_order": False, "shape": shape})
            member.write(piece.tobytes())


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, Fortran order and type of the .npy data at the file's position."""
    return npy.read_array_header_1_0(file) if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0(file)


def _copy_of(file: IO[bytes]) -> memoryview:
    """Anonymous memory is aligned as a mapped file is."""
    memory = mmap.mmap(-1, os.fstat(file.fileno()).st_size)
    file.seek(0)
    shutil.copyfileobj(file, memory)
    return memoryview(memory).toreadonly()


def map_members(path: Path, copy: bool = False) -> dict[str, NDArray[Any] | None]:
    """Read-only views of an archive's arrays, or of a `copy` in memory; None for a member that cannot be mapped."""
    members: dict[str, NDArray[Any] | None] = {}
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        memory = _copy_of(file) if copy else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        for info in archive.infolist():
            name = info.filename.removesuffix(".npy")
            members[name] = None
            if info.compress_type != zipfile.ZIP_STORED:
                continue
            _, name_length, extra_length = LOCAL_HEADER.unpack_from(memory, info.header_offset)
            file.seek(info.header_offset + LOCAL_HEADER.size + name_length + extra_length)
            shape, fortran, dtype = read_header(file)
            if math.prod(shape) * dtype.itemsize > info.file_size or min(shape, default=0) < 0:
                raise ValueError(f"{name} is cut short")
            if not fortran and not dtype.hasobject:
                members[name] = np.frombuffer(memory, dtype, math.prod(shape), file.tell()).reshape(shape)
    return members
