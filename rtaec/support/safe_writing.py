"""Writing a file so that a failure, or a kill, leaves the earlier one whole."""

import contextlib
import errno
import glob
import hashlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from rtaec.errors import InputError, RtaecError
from rtaec.support.names import readable

PLAIN_NAME_BYTES = 120  # with our additions this fits eCryptfs's 143, the shortest limit of a common file system


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    try:
        path.stat()
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP):
            raise InputError(f"cannot write {path}: {error.strerror}; choose another name") from error
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied; choose another place")
    for source in inputs:
        if path.resolve() == source.resolve() or (path.exists() and source.exists() and path.samefile(source)):
            raise InputError(f"{path} would overwrite {source}, which this command also uses; choose another name")


def check_new(path: Path, inputs: Iterable[Path], force: bool) -> None:
    """For files that are hard to make again."""
    check_output(path, inputs)
    if path.exists() and not force:
        raise InputError(f"{path} exists; add --force to replace it")


def create_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {folder}: {error.strerror}; choose another") from error


def write_failed(path: Path | str, error: Exception) -> RtaecError:
    reason = getattr(error, "strerror", None) or error
    if isinstance(error, PermissionError) and sys.platform == "win32":
        return RtaecError(f"cannot write {path}: {reason}; close any program that uses it, and check its permissions")
    return RtaecError(f"cannot write {path}: {reason}; check the free space and permissions there")


def companion(target: Path, ending: str) -> Path:
    """A hidden file beside `target`, whose name fits even if that of `target` is as long as can be."""
    encoded = os.fsencode(target.name)
    name = target.name if len(encoded) <= PLAIN_NAME_BYTES else hashlib.sha256(encoded).hexdigest()
    return target.with_name(f".{name}.{ending}")


def remove_orphans(target: Path) -> None:
    """Delete what killed writers of `target` have left. No other may be at work."""
    for orphan in target.parent.glob(glob.escape(companion(target, "").name) + "*.partial"):
        orphan.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has succeeded."""
    special = path.exists() and not path.is_file()  # /dev/null or a pipe must stay what it is
    target = path if special else path.resolve()
    temporary = target if special else companion(target, f"{secrets.token_hex(4)}.partial")
    try:
        yield temporary
        if not special:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise write_failed(path, error) from error
    finally:
        if not special:
            with contextlib.suppress(OSError):
                temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(readable(text), encoding="utf-8", errors="replace")
