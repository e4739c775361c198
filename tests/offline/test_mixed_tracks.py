"""Recordings whose far end is a mix of the desktop and the microphone."""

import contextlib
import dataclasses
import json

import numpy as np
import pytest
import soundfile
from kit import RATE, Scene, level_db, rtaec

from rtaec.evaluation.scenes import echo_of
from rtaec.offline.pair import Inputs, Pair

S = Scene(seconds=16)
MINE = np.arange(16 * RATE) // (4 * RATE) % 2 == 0  # the user talks first
VOICE, DESKTOP = S.voice * MINE, S.far[:, 0] * ~MINE


def mix_of(echo_s):
    """The microphone, and a mix with a copy that is early and louder: only later sounds tell it from an echo."""
    mic = VOICE + np.roll(echo_of(DESKTOP, S.paths), round(echo_s * RATE)) / 3 + S.hiss
    return mic, DESKTOP + 2 * np.pad(mic[200:], (0, 200))


def test_the_far_end_is_read_without_the_copy_from_its_first_frame(tmp_path):
    soundfile.write(tmp_path / "both.wav", np.stack(mix_of(0.03), 1), RATE, "FLOAT")
    inputs = Inputs(tmp_path / "both.wav", far_end_channels=(2,))
    with contextlib.ExitStack() as stack:
        fit = Pair(inputs, stack).find_mic_copy(lambda _: None)
        pieces = Pair(dataclasses.replace(inputs, mic_copy=fit), stack).pieces(7001)
        far = np.concatenate([far for _, far in pieces])[:, 0]
    assert len(far) == len(DESKTOP) and level_db(far - DESKTOP) < level_db(VOICE) - 25


@pytest.mark.parametrize("echo_s", [0.03, -0.4], ids=["in step", "the far end must be shifted"])
def test_the_voice_stays_and_the_echo_goes(tmp_path, echo_s):
    mic, far = mix_of(echo_s)
    for name, track in (("mic", mic), ("far", far)):
        soundfile.write(tmp_path / f"{name}.wav", track, RATE, "FLOAT")
    files = "--mic", tmp_path / "mic.wav", "--far-end", tmp_path / "far.wav", "-o", tmp_path / "out.wav"
    assert rtaec("process", *files, "--stats", tmp_path / "stats.json").status == 0
    out, alone = soundfile.read(tmp_path / "out.wav")[0], slice(13 * RATE, 15 * RATE)
    assert out @ VOICE > 0.95 * VOICE @ VOICE and level_db(out[alone]) < level_db(mic[alone]) - 28
    assert json.loads((tmp_path / "stats.json").read_text())["warning_codes"] == ["mic_in_far_end"]
