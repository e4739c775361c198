"""What `rtaec export` refuses before it compiles anything, and the header's promises."""

import platform
import socket
import sys

import pytest
from export.binding import HEADER, WARNINGS, Stats
from kit import refused, rtaec

from rtaec.dsp.readings import STATS
from rtaec.dsp.settings import KEYS
from rtaec.dsp.warnings import CODES


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["c", "--target", "riscv64-linux"], ["riscv64-linux", "aarch64-macos"]),
        (["c", "--learn", "room.npz"], ["cannot learn", "--bank"]),
        (["npm", "--learn", "room.npz"], ["cannot learn"]),
        (["c", "--rate", "16000", "100"], ["--rate", "8000"]),
        (["c", "--set", "tail=1"], ["tail_ms"]),
        (["c", "--preset", "paper", "--beamform"], ["beamform"]),
        (["c", "--bank", "demo-room", "--loudspeakers", "1"], ["2 loudspeaker"]),
        (["npm", "--bank", "nowhere"], ["no bank nowhere"]),
    ],
)
def test_a_wrong_request_writes_nothing(tmp_path, options, words):
    assert refused(rtaec("export", *options, "-o", tmp_path / "out"), *words)
    assert not any(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    assert refused(rtaec("export", "c", "-o", tmp_path / "out"), '".[export]"')


def test_an_unknown_machine_must_name_a_target(tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "riscv64")
    assert refused(rtaec("export", "c", "-o", tmp_path), "riscv64", "--target")


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert refused(rtaec("export", "c", "-o", tmp_path / "file" / "out"), "not a folder")


def test_a_port_that_is_taken_is_reported_before_the_export(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert refused(rtaec("export", "npm", "-o", tmp_path / "out", "--serve", port), port, "--serve")
    assert not any(tmp_path.iterdir())


def test_the_header_has_every_statistic_warning_and_setting():
    assert {name for name, _ in Stats._fields_} == {*STATS, "warnings"}
    assert {code: 1 << bit for bit, code in enumerate(CODES)} == WARNINGS
    assert all(f'"{key}"' in HEADER for key in KEYS)
