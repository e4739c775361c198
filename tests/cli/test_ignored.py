"""An option that has no effect is warned of, and the command still works."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from kit import RATE, Scene, rtaec

from rtaec.config import PRESETS

SCENE = Scene(seconds=1)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return SCENE.save(tmp_path)


def ignored(*words):
    done = rtaec(*words)
    assert done.status == 0, done.err
    return re.findall(r"warning: (\S+) has no effect", done.err)


@pytest.mark.parametrize(
    ("cause", "option", "name"),
    [
        ("--linear", "--denoise-db 20", "denoise_db"), ("--linear", "--suppression 2", "suppression"),
        ("--linear", "--preset recognition", "suppression_in_talk"),
        ("--preset paper --linear", "--denoise-db 20", "denoise_db"), ("", "--set transition=0.9", "transition"),
        ("", "--set block_ms=20", "block_ms"), ("--delay-ms 30", "--set max_delay_ms=50", "max_delay_ms"),
        ("", "--set learn_limit=5", "learn_limit"), ("--preset paper", "--set neighbours=5", "neighbours"),
        ("", "--raw-rate 8000", "--raw-rate"), ("", "--raw-channels 2", "--raw-channels"),
        ("", "--raw-format s24", "--raw-format"),
    ],
)  # fmt: skip
def test_what_is_warned_of_changes_nothing(files, cause, option, name):
    assert ignored("process", *files, *cause.split(), "-o", "a.wav") == []
    assert ignored("process", *files, *cause.split(), *option.split(), "-o", "b.wav") == [name]
    np.testing.assert_array_equal(soundfile.read("a.wav")[0], soundfile.read("b.wav")[0])


@pytest.mark.parametrize("options", [*(f"--preset {name}" for name in PRESETS), "--denoise-db 20 --suppression 2"])
def test_presets_and_options_that_work_are_not_warned_of(files, options):
    soundfile.write("mic.raw", SCENE.mic, RATE, "FLOAT")
    raw = "--mic", "mic.raw", "--raw-rate", RATE, "--raw-format", "f32"
    assert ignored("process", *raw, *files[2:], "-o", "a.wav", *options.split()) == []


def test_a_variable_of_a_file_that_has_none(files):
    assert ignored("bank", "import", "far.wav", "--variable", "h", "-o", "a.npz") == ["--variable"]
    assert Path("a.npz").exists()
