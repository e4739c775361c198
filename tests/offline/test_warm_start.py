"""A file starts with the echo path of its opening, where that holds at the start."""

import json
import subprocess

import numpy as np
import pytest
import soundfile
import soxr
from kit import RATE, RTAEC, Scene, level_db, rtaec, switched

from rtaec import cancel_echo
from rtaec.evaluation.scenes import random_paths

SEED = 0
S = Scene(SEED, seconds=10)
MOVED = S.echo_at(30, random_paths(S.rng, 1, RATE))
FIRST = slice(2 * RATE)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def processed(mic, *options, far=S.far, rate=RATE):
    soundfile.write("mic.wav", mic.astype("f4"), rate, "FLOAT")
    soundfile.write("far.wav", far.astype("f4"), rate, "FLOAT")
    done = rtaec("process", "--mic", "mic.wav", "--far-end", "far.wav", "-o", "out.wav", "--stats", "s.json", *options)
    assert done.status == 0, done.err
    return soundfile.read("out.wav", dtype="f4")[0]


def streamed(mic, far=S.far, rate=RATE, **keys):
    return cancel_echo(mic.astype("f4"), far.astype("f4"), rate, config=keys)


def lead_db(echo, near, span=FIRST, **signals):
    """Of the command's filter over a stream's, in all that is not the near end."""
    mic = echo + near
    warm, cold = processed(mic, "--set", "suppression=0", **signals), streamed(mic, suppression=0, **signals)
    return level_db((cold - near)[span]) - level_db((warm - near)[span])


@pytest.mark.parametrize(
    "echo",
    [
        S.echo,
        switched(S.echo, MOVED, 5),
        switched(S.echo, S.echo_at(90), 5),
        switched(S.echo, 3 * S.echo, 5),
        soxr.resample(S.echo, RATE, RATE * (1 + 200e-6))[: len(S.echo)],
    ],
    ids=["steady", "moved later", "delayed later", "louder later", "drifting"],
)
def test_the_first_seconds_lose_more_echo(echo):
    assert lead_db(echo, S.hiss) > 8


def test_a_talker_from_the_start_comes_out_cleaner_and_no_weaker():
    voice = S.voice[FIRST]
    warm, cold = processed(S.mic + S.voice)[FIRST], streamed(S.mic + S.voice)[FIRST]
    assert level_db(warm - voice) < level_db(cold - voice) - 1 and warm @ voice > cold @ voice


def test_a_far_end_that_is_silent_at_first():
    scene = Scene(SEED, seconds=10)
    scene.far[: 5 * RATE] = 0
    assert lead_db(scene.echo_at(30), S.hiss, slice(5 * RATE, 7 * RATE), far=scene.far) > 8


def test_stereo_at_48_khz_and_a_dead_microphone():
    scene = Scene(SEED, 5, 48000, 2)
    echo, hiss = np.outer(scene.echo, [0, 1]), np.outer(scene.hiss, [0, 1])
    assert lead_db(echo, hiss, slice(2 * 48000), far=scene.far, rate=48000) > 6


@pytest.mark.parametrize("talk", [0, 1], ids=["alone", "double talk"])
def test_headphones_at_first_start_cold(talk):
    mic = switched(0 * S.echo, S.echo, 1.5) + S.hiss + talk * S.voice
    np.testing.assert_array_equal(processed(mic), streamed(mic))


def test_a_microphone_that_moves_at_once_is_no_worse_off():
    assert lead_db(switched(MOVED, S.echo, 1), S.hiss, slice(RATE)) > -0.5


@pytest.mark.parametrize("frames", [1, RATE // 2, 3 * RATE // 2])
def test_a_short_file_starts_cold(frames):
    np.testing.assert_array_equal(processed(S.mic[:frames]), streamed(S.mic[:frames], S.far[:frames]))


def test_a_pipe_the_linear_output_and_the_paper_preset_stay_causal():
    np.testing.assert_array_equal(processed(S.mic, "--linear"), streamed(S.mic, linear=True))
    np.testing.assert_array_equal(
        processed(S.mic, "--preset", "paper"), cancel_echo(S.mic.astype("f4"), S.far, RATE, config="paper")
    )
    command = [*RTAEC, "process", "--mic", "-", "--far-end", "far.wav", "-o", "out.wav"]
    with open("mic.wav", "rb") as mic:
        subprocess.run(command, input=mic.read(), check=True)
    np.testing.assert_array_equal(soundfile.read("out.wav", dtype="f4")[0], streamed(S.mic))


def test_the_opening_is_counted_once_and_a_report_changes_nothing():
    mic = S.mic.copy()
    mic[[3 * RATE, 6 * RATE]] = 1
    out = processed(mic)
    with open("s.json") as file:
        stats = json.load(file)
    assert (len(out), stats["seconds"], stats["clipped_samples"], stats["warnings"]) == (len(mic), 10, 2, [])
    assert not np.array_equal(out, streamed(mic))
    np.testing.assert_array_equal(processed(mic, "--report", "r.html"), out)
