"""The commands in a locale that has only ASCII."""

import os
import subprocess

import numpy as np
import soundfile
from kit import RATE, RTAEC, Scene, not_on_windows, refused, rtaec

from rtaec.bank.file import write_bank

pytestmark = not_on_windows("its file names are Unicode in every locale")


def in_the_c_locale(*words):
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run([*RTAEC, *words], env=env, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode()


def test_a_list_names_files_beyond_ascii(tmp_path):
    soundfile.write(tmp_path / "tür.wav", Scene(seconds=1).mic, RATE)
    (tmp_path / "list.csv").write_text("mic,far_end,output\ntür.wav,tür.wav,語.wav\n", "utf-8")
    in_the_c_locale("batch", tmp_path / "list.csv", "-o", tmp_path, "--jobs", "1")
    assert (tmp_path / "語.wav").exists() and "語.wav,done" in (tmp_path / "summary.csv").read_text("utf-8")


def test_a_name_that_no_file_can_have_is_refused(tmp_path):
    (tmp_path / "list.csv").write_text("mic,far_end\na\0.wav,b.wav\n")
    assert refused(rtaec("batch", tmp_path / "list.csv", "-o", tmp_path), "line 2", "null")


def test_names_are_printed_as_they_are_and_other_text_is_escaped(tmp_path):
    write_bank(tmp_path / "küche.npz", np.ones((1, 1, 512)), RATE, "Küche")
    shown = in_the_c_locale("bank", "info", tmp_path / "küche.npz")
    assert "küche.npz" in shown and r"K\xfcche" in shown
