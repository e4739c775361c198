"""Joining responses, and adding them to a bank that other processes may be adding to as well."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
from numpy.typing import NDArray

from rtaec.bank.convert import resample
from rtaec.bank.file import Bank, check_size, fit_length, open_bank, write_bank
from rtaec.errors import InputError, RtaecError
from rtaec.support.safe_writing import companion, remove_orphans, write_failed

LOCK_WAIT_S = 60.0  # another process needs far less to rewrite a bank of learnt size


class Responses(NamedTuple):
    rirs: NDArray[Any]  # (entries, loudspeakers, taps)
    rate: int
    source: str


def join(parts: Sequence[Responses], rate: int) -> NDArray[Any]:
    """All entries at `rate`, padded to the longest."""
    first = parts[0]
    for part in parts:
        if part.rirs.shape[1] != first.rirs.shape[1]:
            raise InputError(
                f"{part.source} has {part.rirs.shape[1]} loudspeaker(s) but {first.source} has "
                f"{first.rirs.shape[1]}; one bank describes one set of loudspeakers"
            )
    taps = max(-(-part.rirs.shape[2] * rate // part.rate) for part in parts)
    check_size((sum(len(part.rirs) for part in parts), first.rirs.shape[1], taps), rate, "the joined bank")
    return np.concatenate([fit_length(resample(part.rirs, part.rate, rate), taps) for part in parts])


@contextlib.contextmanager
def locked(path: Path, read: bool = True) -> Iterator[Bank | None]:
    """Hold the right to rewrite a bank, and yield it as it is now if `read`. A kill releases the lock."""
    target = path.resolve()
    try:
        with filelock.FileLock(companion(target, "lock"), timeout=LOCK_WAIT_S):
            remove_orphans(target)
            yield open_bank(path, replaceable=True) if read and path.exists() else None
    except filelock.Timeout as error:
        raise RtaecError(f"another process keeps {path} locked; stop it, or use another file") from error
    except OSError as error:
        raise write_failed(path, error) from error


def append(path: Path, bank: Bank | None, new: Responses) -> None:
    """Rewrite `path` as `bank` followed by `new`, whose source is its origin. Call inside `locked`."""
    if bank is None:
        write_bank(path, new.rirs, new.rate, new.source)
        return
    origin = bank.origin if new.source in bank.origin else f"{bank.origin}; {new.source}"
    write_bank(path, join([Responses(bank.rirs, bank.rate, str(path)), new], bank.rate), bank.rate, origin)
