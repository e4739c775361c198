"""Writing an export's files into a folder: all or none, and never over a file that is not an earlier export's."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from rtaec.errors import InputError
from rtaec.support.safe_writing import write_failed

MANIFEST_VERSION = 1


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _nearest(path: Path) -> Path:
    """It, or else the closest thing above it that exists."""
    return next(each for each in (path, *path.parents) if os.path.lexists(each))


def check_folder(folder: Path) -> None:
    """Refuse, before any work, one that cannot be written."""
    nearest = _nearest(folder.absolute())
    if not nearest.is_dir():
        raise InputError(f"cannot write into {folder}: {nearest} is not a folder; choose another")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write into {folder}: permission denied; choose another")


def _earlier(folder: Path, manifest: str) -> set[str]:
    """The files that an earlier export wrote there, and that have not changed since."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        listed = json.loads((folder / manifest).read_text(encoding="utf-8"))["files"]
        inside = [name for name in listed if not Path(name).anchor and ".." not in Path(name).parts]
        present = [name for name in inside if (folder / name).is_file()]
        return {manifest, *(name for name in present if _digest((folder / name).read_bytes()) == listed[name])}
    return set()


def _check_room(folder: Path, files: Mapping[str, bytes], earlier: set[str]) -> None:
    for name, content in files.items():
        path = _nearest(folder / name)
        if path != folder / name:
            is_free = path.is_dir()
        else:
            is_free = name in earlier or (path.is_file() and path.read_bytes() == content)
        if not is_free:
            raise InputError(
                f"{path} is in the way, and no export wrote it as it is now; move it, or choose another folder"
            )


def _move(source: Path, destination: Path, undo: contextlib.ExitStack) -> None:
    for parent in reversed(destination.parents):
        if not parent.exists():
            parent.mkdir()
            undo.callback(parent.rmdir)
    source.rename(destination)
    undo.callback(destination.rename, source)


def publish(folder: Path, kind: str, files: Mapping[str, bytes]) -> None:
    """`files` are by their relative paths. They take the place of an earlier export of this `kind`."""
    folder, manifest = folder.resolve(), f".rtaec-{kind}.json"
    listing = {"version": MANIFEST_VERSION, "files": {name: _digest(files[name]) for name in sorted(files)}}
    files = {**files, manifest: f"{json.dumps(listing, indent=2)}\n".encode()}
    try:
        _check_room(folder, files, earlier := _earlier(folder, manifest))
        # All is written beside its place first, so that only renaming is left, which takes no time and can be undone.
        with tempfile.TemporaryDirectory(".partial", ".rtaec-", _nearest(folder)) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            for name, content in files.items():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                (new / name).write_bytes(content)
            with contextlib.ExitStack() as undo:
                if not folder.exists():
                    _move(new, folder, undo)
                else:
                    for name in sorted(earlier | {name for name in files if (folder / name).exists()}):
                        _move(folder / name, old / name, undo)
                    for name in files:
                        _move(new / name, folder / name, undo)
                undo.pop_all()
    except OSError as error:
        raise write_failed(folder, error) from error
