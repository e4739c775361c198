"""rtaec compile"""

import subprocess
import sys

from kit import refused, rtaec

from rtaec.jit import cache

EVERY_START = """
import sys, numpy as np
from rtaec.jit import workers
workers.share_out = lambda jobs: sys.exit(f"had to compile {[job[:3] for job in jobs]}")  # all compiling begins here
from rtaec import EchoCanceller
from rtaec.bank.image_method import room_response
from rtaec.engine.running import Core
from rtaec.live.realtime.pipeline import Pipeline, Worker
for keys in ({"bank": "demo-room"}, {"bank": "demo-room", "config": "paper"}, {"learn": sys.argv[1]}):
    EchoCanceller(16000, 2, **keys).close()
Worker(Pipeline(Core(16000, 1, 1, None, None, None).stream, 16000, True)).stop()
room_response((4, 3, 2.5), 0.3, (1, 1, 1), (2, 2, 1), 8000, 100)
"""


def every_start(folder):
    return subprocess.run([sys.executable, "-c", EVERY_START, folder / "room.npz"], capture_output=True, text=True)


def test_afterwards_no_start_compiles(tmp_path):
    assert rtaec("compile").status == 0 and "compiled 0 of" in rtaec("compile").err
    assert (done := every_start(tmp_path)).returncode == 0, done.stderr


def test_that_check_fails_with_an_empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert (done := every_start(tmp_path)).returncode == 1 and "had to compile" in done.stderr


def test_a_frozen_application_is_not_started_again_for_portable_code(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert refused(rtaec("compile", "--portable"), "leave it out")


def test_a_folder_that_cannot_be_written_and_a_processor_without_avx2_are_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert (done := rtaec("compile")).status == 1 and "NUMBA_CACHE_DIR" in done.err
    monkeypatch.setattr(cache, "portable_processor", lambda: None)
    assert refused(rtaec("compile", "--portable"), "AVX2")
