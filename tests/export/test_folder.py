import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtaec.errors import InputError, RtaecError
from rtaec.export.folder import publish

FIRST = {"include/a.h": b"one", "lib/a.so": b"two", "old.txt": b"three"}
SECOND = {"include/a.h": b"four", "lib/a.so": b"two", "share/doc/new.txt": b"five"}


def held(folder):
    """Hidden files and empty folders too."""
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def visible(folder):
    return {name: content for name, content in held(folder).items() if content and not name.startswith(".rtaec-c.")}


def test_an_export_replaces_the_last_one_and_nothing_else(tmp_path):
    publish(folder := tmp_path / "a" / "b", "c", FIRST)
    assert visible(folder) == FIRST and [path.name for path in tmp_path.iterdir()] == ["a"]
    (folder / "lib/mine.so").write_bytes(b"mine")
    publish(folder, "c", SECOND)
    assert visible(folder) == SECOND | {"lib/mine.so": b"mine"}


def test_a_file_that_was_changed_is_the_users(tmp_path):
    publish(tmp_path, "c", FIRST)
    (tmp_path / "old.txt").write_bytes(b"notes")
    publish(tmp_path, "c", SECOND)
    assert visible(tmp_path) == SECOND | {"old.txt": b"notes"}
    (tmp_path / "include/a.h").write_bytes(b"patched")
    before = held(tmp_path)
    with pytest.raises(InputError, match=r"a\.h is in the way"):
        publish(tmp_path, "c", SECOND)
    assert held(tmp_path) == before


@pytest.mark.parametrize("name", ["old.txt", "lib", "include/a.h/inner", ".rtaec-c.json"])
def test_what_is_in_the_way_is_kept(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(b"mine")
    before = held(tmp_path)
    with pytest.raises(InputError, match="in the way"):
        publish(tmp_path, "c", FIRST)
    assert held(tmp_path) == before


def test_a_manifest_reaches_nothing_outside_its_folder(tmp_path):
    publish(tmp_path, "c", FIRST)
    listing = json.loads((tmp_path / ".rtaec-c.json").read_text())
    listing["files"] = {f"../{name}": digest for name, digest in listing["files"].items()}
    (inner := tmp_path / "inner").mkdir()
    (inner / ".rtaec-c.json").write_text(json.dumps(listing))
    publish(inner, "c", SECOND)
    assert all((tmp_path / name).read_bytes() == content for name, content in FIRST.items())


@given(st.sampled_from(["write_bytes", "rename"]), st.integers(1, 4), st.booleans())
def test_a_failure_or_an_interruption_at_any_step_changes_nothing(tmp_path_factory, method, count, by_user):
    publish(folder := tmp_path_factory.mktemp("export"), "c", FIRST)
    before, original, calls = held(folder), getattr(Path, method), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == (2 * count if method == "rename" else count):
            raise KeyboardInterrupt if by_user else OSError(28, "No space left on device")
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt if by_user else RtaecError):
        patch.setattr(Path, method, failing)
        publish(folder, "c", SECOND)
    assert held(folder) == before
