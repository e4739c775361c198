"""Whatever fails in the cache costs only time."""

import errno
import sys
from pathlib import Path

import filelock
import pytest

from rtaec.jit import cache
from rtaec.jit.kernels import kernel


def increment(x: int) -> int:
    return x + 1


def failing(error):
    def fail(*_arguments, **_keys):
        raise error

    return fail


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return cache.writable_folder()


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (Path, "mkdir", OSError(errno.EROFS, "read-only")),
        (Path, "write_bytes", OSError(errno.ENOSPC, "full")),
        (Path, "replace", OSError(errno.EACCES, "in use")),
        (filelock.FileLock, "acquire", NotImplementedError("no flock")),
        (filelock.FileLock, "acquire", RuntimeError("deadlock")),
        (filelock.FileLock, "release", OSError(errno.ESTALE, "stale handle")),
    ],
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # a lock tries again as it is deleted
def test_a_failing_file_system(folder, monkeypatch, owner, name, error):
    monkeypatch.setattr(owner, name, failing(error))
    assert kernel(increment)(1) == 2 and not list(folder.glob("*.partial"))


def test_a_lock_that_is_never_given_up(folder, monkeypatch):
    monkeypatch.setattr(cache, "TURN_S", 0.01)
    with filelock.FileLock(folder / "compiling.lock"):
        assert kernel(increment)(1) == 2


def test_a_file_that_is_whole_but_does_not_load(folder, monkeypatch):
    write = cache.write
    with monkeypatch.context() as patch:
        patch.setattr(cache, "write", lambda name, stamp, payload: write(name, stamp, payload[:99]))
        kernel(increment)(1)
    assert kernel(increment)(1) == 2 and all(path.stat().st_size > 999 for path in folder.glob("*increment*"))


def test_an_account_without_a_home(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "cache_folder", failing(RuntimeError("no home")))
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert cache.writable_folder() is None and kernel(increment)(1) == 2
