"""Whatever stops a write, the earlier file stays and nothing is left beside it."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from kit import RATE, RTAEC, Scene, not_on_windows, refused, rtaec
from recorder import sound

from rtaec import Config, RtaecError
from rtaec.audiofile.recorded_run import recorder
from rtaec.audiofile.writer import FORMATS, MUXERS, audio_writer
from rtaec.bank.file import open_bank, write_bank
from rtaec.support.safe_writing import write_text
from rtaec.support.signals import Signalled, unwinding_at_signals

pytestmark = not_on_windows("it has no limit on a file's size, no SIGHUP, and shorter paths")
AUDIO = np.random.default_rng(0).uniform(-0.5, 0.5, (RATE // 2, 1)).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextlib.contextmanager
def disk_full_at(size):
    import resource

    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


def write(path, live=False):
    if path.suffix == ".npz":
        write_bank(path, AUDIO.T[None], RATE, "noise")
    elif path.suffix == ".json":
        write_text(path, str(AUDIO.tolist()))
    else:
        with audio_writer(path, RATE, 1, "PCM_16", live=live) as append:
            append(AUDIO)


@pytest.mark.parametrize("suffix", [*FORMATS, *MUXERS, ".npz", ".json"])
def test_a_disk_that_fills_at_any_point_is_an_error(suffix):
    write(path := Path(f"a{suffix}"))
    size = path.stat().st_size
    path.write_text("earlier")
    for room in (0, 20, size // 2, size - 100, size - 1):
        with pytest.raises(RtaecError, match=f"cannot write {path}: .* free"), disk_full_at(room):
            write(path)
        assert path.read_text() == "earlier" and os.listdir() == [path.name]


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".ogg", ".m4a", ".opus", ".mkv"])
def test_a_live_file_that_loses_its_last_byte_is_an_error(suffix):
    write(path := Path(f"a{suffix}"), live=True)
    assert len(sound(path)) >= len(AUDIO)
    with pytest.raises(RtaecError, match=f"cannot write {path}"), disk_full_at(path.stat().st_size - 1):
        write(path, live=True)


def test_a_recording_that_loses_its_last_byte_is_an_error():
    def record():
        with recorder(Path(), RATE, 1, 1, Config(), None) as append:
            append(AUDIO, AUDIO)

    record()
    with pytest.raises(RtaecError, match="cannot write"), disk_full_at(os.path.getsize("mic.wav") - 1):
        record()


@pytest.mark.parametrize("stem", ["a" * 250, "語" * 83], ids=["ascii", "wide"])
def test_the_longest_names_are_written(stem):
    files = Scene(seconds=6).save(Path())
    outputs = {"-o": "flac", "--learn": "npz", "--stats": "json", "--save-response": "wav"}
    done = rtaec("process", *files, *(word for flag, kind in outputs.items() for word in (flag, f"{stem}.{kind}")))
    assert done.status == 0 and "warning" not in done.err and len(open_bank(Path(f"{stem}.npz")).rirs) == 1
    assert rtaec("process", *files, "-o", f"{stem}.m4a", "--bank", f"{stem}.npz", "--block", 256).status == 0
    assert refused(rtaec("process", *files, "-o", f"{stem}-more.wav"), "too long")


def test_a_name_that_grows_too_long_fails_only_its_own_pair():
    for name in (f"{stem}_{side}.wav" for stem in ("a" * 247, "b") for side in ("mic", "lpb")):
        soundfile.write(name, AUDIO, RATE)
    done = rtaec("batch", ".", "-o", "out", "--jobs", 1)
    assert done.status == 1 and "too long" in done.err and Path("out/b_clean.wav").exists()


@pytest.mark.parametrize(
    "command",
    ["process --mic a_mic.wav --far-end a_lpb.wav -o out/a.wav", "batch . -o out",
     "process --mic - --raw-rate 16000 --far-end a_lpb.wav -o out/a.wav"],
    ids=["an unfinished WAV", "a batch", "a stalled pipe"],
)  # fmt: skip
def test_a_closed_terminal_leaves_no_temporary_file(command):
    soundfile.write("a_lpb.wav", AUDIO, RATE)
    soundfile.write("a_mic.wav", AUDIO, RATE)
    os.truncate("a_mic.wav", 2**27)  # an hour of silence, which takes no space
    os.mkdir("out")
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*RTAEC, *command.split()], start_new_session=True, **pipes) as child:
        while child.poll() is None and not any(path.stat().st_size for path in Path("out").glob(".*.partial")):
            time.sleep(0.01)
        os.killpg(child.pid, signal.SIGHUP)
        child.stderr.read()  # until the workers have ended too
    assert child.returncode == 128 + signal.SIGHUP and not list(Path("out").glob("*.wav*"))


def test_an_ignored_signal_stays_ignored_and_a_second_one_does_not_cut_tidying_short():
    earlier, steps = signal.signal(signal.SIGHUP, signal.SIG_IGN), []
    with pytest.raises(Signalled), unwinding_at_signals():
        try:
            signal.raise_signal(signal.SIGHUP)
            steps.append("went on")
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            steps.append("tidied")
    assert signal.signal(signal.SIGHUP, earlier) == signal.SIG_IGN and steps == ["went on", "tidied"]
