"""Files as Windows treats them, imitated from the sources of CPython and libsndfile."""

import contextlib
import errno
import io
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from kit import RATE, Scene, not_on_windows

from rtaec import EchoCanceller, InputError, RtaecError
from rtaec.audiofile import reader
from rtaec.audiofile.writer import write_audio
from rtaec.bank.edit import Responses, append, locked
from rtaec.bank.file import open_bank, write_bank

RIRS = np.random.default_rng(0).standard_normal((2, 1, 512)).astype(np.float32)
RAMP = np.arange(1000, dtype="<i2")


@pytest.fixture
def scene():
    return Scene(seconds=6)


@pytest.fixture
def windows(monkeypatch):
    """A mapped file can be neither replaced nor deleted, and libsndfile frees no descriptor."""

    def unless_mapped(function):
        def guarded(*paths, **more):
            if os.path.realpath(paths[-1]) + "\n" in Path("/proc/self/maps").read_text():
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **more)

        return guarded

    class HandleOnly(soundfile.SoundFile):
        def __init__(self, descriptor, *arguments, closefd=True, **form):
            super().__init__(os.dup(descriptor), *arguments, **form)

    class System:
        platform, stdin = "win32", sys.stdin

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, unless_mapped(getattr(os, name)))
    monkeypatch.setattr(soundfile, "SoundFile", HandleOnly)
    for module in ("support.safe_writing", "bank.file", "audiofile.descriptor"):
        monkeypatch.setattr(f"rtaec.{module}.sys", System)


def test_a_measurement_is_added_to_a_bank(windows, tmp_path):
    for count in (1, 2):
        with locked(path := tmp_path / "room.npz") as bank:
            append(path, bank, Responses(RIRS[count - 1 : count], RATE, "measured"))
    np.testing.assert_array_equal(open_bank(path).rirs, RIRS)


def test_a_canceller_adds_to_the_bank_that_it_uses(scene, windows, tmp_path):
    write_bank(path := tmp_path / "room.npz", RIRS, RATE, "noise")
    with EchoCanceller(config={"linear": True}, learn=path) as canceller:
        canceller.process(scene.mic, scene.far)
        canceller.reset()
    assert len(open_bank(path).rirs) == 3


def test_a_bank_that_is_in_use_elsewhere_is_named_and_kept(windows, tmp_path):
    write_bank(path := tmp_path / "room.npz", RIRS, RATE, "noise")
    in_use = open_bank(path)
    with pytest.raises(RtaecError, match="program that uses it"):
        write_bank(path, RIRS[:1], RATE, "noise")
    np.testing.assert_array_equal(open_bank(path).rirs, in_use.rirs)


@pytest.mark.parametrize("system", ["windows", "this one"])
def test_no_descriptor_is_left_open(request, tmp_path, system):
    if system == "windows":
        request.getfixturevalue(system)
    (tmp_path / "junk.wav").write_text("not audio")
    before = set(os.listdir("/proc/self/fd"))
    write_audio(tmp_path / "a.wav", RAMP / 2**15, RATE)
    reader.AudioFile(tmp_path / "a.wav").close()
    with pytest.raises(InputError):
        reader.AudioFile(tmp_path / "junk.wav")
    assert set(os.listdir("/proc/self/fd")) <= before


@contextlib.contextmanager
def standard_input(descriptor):
    earlier = os.dup(0)
    os.dup2(descriptor, 0)
    try:
        yield
    finally:
        os.dup2(earlier, 0)
        os.close(earlier)


@pytest.mark.parametrize("raw", [False, True])
@not_on_windows("a socket is no descriptor there")
def test_a_pipe_that_claims_to_seek_and_ends_in_an_error_is_read_whole(monkeypatch, raw):
    for name, result in (("seekable", True), ("seek", 0), ("tell", 0)):
        monkeypatch.setattr(reader._OpenEnded, name, lambda *_, result=result: result, raising=False)
    soundfile.write(wav := io.BytesIO(), RAMP, RATE, format="WAV")
    ours, theirs = socket.socketpair()
    with ours, theirs, standard_input(ours.fileno()):
        theirs.sendall(RAMP.tobytes() if raw else wav.getvalue())
        ours.sendall(b"left unread, so that closing is an error at this end")
        theirs.close()
        with contextlib.closing(reader.AudioFile(reader.STANDARD, reader.RawFormat(RATE if raw else None))) as file:
            np.testing.assert_array_equal(file.read(2000)[:, 0] * 2**15, RAMP)
