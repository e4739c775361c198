"""The bank file: a versioned .npz of impulse responses, memory-mapped. docs/banks.md has the format."""

import dataclasses
import math
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.archive import DAMAGED, map_members, write_member
from rtaec.bank.links import find_links
from rtaec.config import BLOCK_MULTIPLE, MAX_CHANNELS
from rtaec.errors import InputError
from rtaec.support.safe_writing import replacing

BANK_VERSION = 1
BANK_BLOCK = 512  # the block size whose matrix is stored; others are converted into the cache
MAX_ENTRIES = 200_000
MAX_TAPS = 2**20
MAX_VALUES = 2**29  # over all responses: 2 GiB, and twice that again for the matrix
RATE_RANGE_HZ = (4000, 384_000)
PIECE_VALUES = 2**22  # handled at a time, so that the matrix never has to fit in memory


@dataclasses.dataclass(frozen=True)
class Bank:
    path: Path
    rate: int
    origin: str
    rirs: NDArray[Any]  # (entries, loudspeakers, taps)
    spectra: NDArray[Any]  # (entries, partitions, loudspeakers, 2, block + 1)
    links: NDArray[Any]  # (entries, some)

    @property
    def block(self) -> int:
        return int(self.spectra.shape[4]) - 1

    def describe(self) -> str:
        entries, loudspeakers, taps = self.rirs.shape
        length = f"{taps} taps ({1000 * taps / self.rate:.0f} ms)"
        return f"{entries} position(s), {loudspeakers} loudspeaker(s), {length} at {self.rate} Hz"


def check_size(shape: tuple[int, ...], rate: float, source: str) -> None:
    """Refuse responses (entries, loudspeakers, taps) beyond the limits, before memory is taken for them."""
    limits = (("positions", MAX_ENTRIES), ("loudspeakers", MAX_CHANNELS), ("taps", MAX_TAPS))
    for count, (name, limit) in zip(shape, limits, strict=True):
        if not 1 <= count <= limit:
            raise InputError(f"{source}: {count} {name}, but a bank holds 1 to {limit}")
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{source}: the responses exceed {MAX_VALUES // 2**28} GiB; use fewer or shorter ones")
    if not RATE_RANGE_HZ[0] <= rate <= RATE_RANGE_HZ[1]:
        raise InputError(f"{source}: a rate of {rate:g} Hz is outside {RATE_RANGE_HZ[0]} to {RATE_RANGE_HZ[1]} Hz")


def pieces(rirs: NDArray[Any]) -> Iterator[NDArray[Any]]:
    step = max(1, PIECE_VALUES // rirs[0].size)
    return (rirs[start : start + step] for start in range(0, len(rirs), step))


def fit_length(rirs: NDArray[Any], taps: int) -> NDArray[Any]:
    """Cut the last axis, or pad it with zeros."""
    missing = taps - rirs.shape[-1]
    return np.pad(rirs, [(0, 0)] * (rirs.ndim - 1) + [(0, missing)]) if missing > 0 else rirs[..., :taps]


def _spectra(rirs: NDArray[Any], block: int) -> NDArray[Any]:
    parts = fit_length(rirs, block * -(-rirs.shape[2] // block)).reshape(*rirs.shape[:2], -1, block)
    spectra = np.fft.rfft(parts.transpose(0, 2, 1, 3), 2 * block)
    return np.stack([spectra.real, spectra.imag], 3).astype("<f4")


def write_bank(path: Path, rirs: NDArray[Any], rate: int, origin: str, block: int = BANK_BLOCK) -> None:
    check_size(rirs.shape, rate, str(path))
    rirs = np.asarray(rirs, "<f4")
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, value in (("rtaec_bank_version", BANK_VERSION), ("rate", rate), ("origin", origin or " ")):
            write_member(archive, name, None, [np.array(value)])
        write_member(archive, "rirs", len(rirs), pieces(rirs))
        write_member(archive, "spectra", len(rirs), (_spectra(piece, block) for piece in pieces(rirs)))
        write_member(archive, "links", len(rirs), [find_links(rirs)])


def _member(members: dict[str, NDArray[Any] | None], name: str, kind: str, ndim: int) -> NDArray[Any]:
    array = members.get(name)
    if array is None or not array.dtype.str.startswith(kind) or array.ndim != ndim:
        raise ValueError(f"its member {name} is missing, compressed or of the wrong type")
    if ndim and not array.flags.aligned:
        raise ValueError(f"its member {name} is not aligned")
    return array


def open_bank(path: Path, *, replaceable: bool = False) -> Bank:
    """Map a bank, reading only its headers. Windows cannot replace a mapped file, so there a `replaceable` is read."""
    try:
        members = map_members(path, copy=replaceable and sys.platform == "win32")
        if "rtaec_bank_version" not in members:
            raise InputError(
                f"{path} is not an rtaec bank; make one from it with: rtaec bank import {path} -o BANK.npz"
            )
        version = int(_member(members, "rtaec_bank_version", "<i", 0))
        if version > BANK_VERSION:
            raise InputError(
                f"{path} is a bank of version {version}, but this rtaec reads {BANK_VERSION}; upgrade rtaec"
            )
        rate, origin = int(_member(members, "rate", "<i", 0)), str(_member(members, "origin", "<U", 0))
        arrays = (_member(members, *form) for form in (("rirs", "<f4", 3), ("spectra", "<f4", 5), ("links", "<i4", 2)))
        bank = Bank(path, rate, origin, *arrays)
        (entries, loudspeakers, taps), block = bank.rirs.shape, bank.block
        check_size(bank.rirs.shape, rate, str(path))
        whole = block > 0 and block % BLOCK_MULTIPLE == 0 and len(bank.links) == entries
        if not whole or bank.spectra.shape[:4] != (entries, -(-taps // block), loudspeakers, 2):
            raise ValueError("the shapes of its members disagree")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot open the bank {path}: {error.strerror or error}; check the path") from error
    except (*DAMAGED, SystemError) as error:
        raise InputError(
            f"{path} is not a bank, or is truncated or damaged ({error}); copy it again, or make one with rtaec bank"
        ) from error
    return bank
