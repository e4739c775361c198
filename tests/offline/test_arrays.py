"""`--beamform` on recordings: a USB array's four microphones, a channel of its own making, and a loopback."""

import numpy as np
import pytest
import soundfile
from kit import RATE, refused, rtaec

from rtaec import cancel_echo
from tools.benchmarks.arrays import TROUBLES, Array, ring
from tools.paper.data import Talkers


@pytest.fixture
def scene(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mic, far_end, _ = Array(rng, ring(4)).scene(Talkers(None), TROUBLES["fan"], 4)
    soundfile.write("array.wav", np.c_[mic.mean(1), mic, far_end], RATE, "FLOAT")
    return mic.astype("f4"), far_end.astype("f4")


def test_process_writes_the_beam_and_reports_on_it(scene, tmp_path, monkeypatch):
    monkeypatch.setattr("rtaec.offline.process.learn_opening", lambda *_: None)  # so that it starts as a stream does
    words = "process", "--mic", "array.wav", "--mic-channels", "2,3,4,5", "--far-end-channels", 6, "--beamform"
    assert rtaec(*words, "-o", "out.wav", "--report", "out.html", "--save-response", "paths.wav").status == 0
    beam = cancel_echo(*scene, RATE, config={"beamform": True})
    np.testing.assert_array_equal(soundfile.read("out.wav", dtype="f4")[0], beam, strict=True)
    assert soundfile.info("paths.wav").channels == 4 and (tmp_path / "out.html").read_text().count("<audio") == 2
    assert refused(rtaec(*words, "-o", "out.wav", "--preset", "paper"), "beamform", "paper")


def test_a_batch_does_its_pairs_again_for_a_beam(scene, tmp_path):
    (tmp_path / "in").mkdir()
    for name, audio in zip(("mic", "lpb"), scene, strict=True):
        soundfile.write(f"in/a_{name}.wav", audio, RATE)
    for flags, channels in ([], 4), (["--beamform"], 1):
        assert rtaec("batch", "in", "-o", "out", "--jobs", 1, *flags).status == 0
        assert soundfile.info("out/a_clean.wav").channels == channels
