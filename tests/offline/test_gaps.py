"""Recordings in which either track omits audio."""

import json
import re

import numpy as np
import pytest
import soundfile
import soxr
from kit import RATE, Scene, level_db, rtaec

S = Scene(seconds=100)


def without(track, *gaps):
    return np.delete(track, np.concatenate([np.arange(round(a * RATE), round((a + b) * RATE)) for a, b in gaps]), 0)


def clean(folder, mic, far, *options):
    for name, track in (("mic", mic), ("far", far)):
        soundfile.write(folder / f"{name}.wav", track, RATE, "FLOAT")
    files = "--mic", folder / "mic.wav", "--far-end", folder / "far.wav", "-o", folder / "out.wav"
    done = rtaec("process", *files, "--linear", "--stats", folder / "stats.json", *options)
    out, warnings = soundfile.read(folder / "out.wav")[0], json.loads((folder / "stats.json").read_text())["warnings"]
    assert done.status == 0 and len(out) == len(mic) and all(warning in done.err for warning in warnings)
    gaps = [
        re.match(r"gap at 0:(\d+):([\d.]+): the (\w+).* omits ([\d.]+) s", warning).groups() for warning in warnings
    ]

    def removed(start, stop):
        return level_db(mic[round(start * RATE) : stop * RATE]) - level_db(out[round(start * RATE) : stop * RATE])

    return removed, [(60 * int(minutes) + float(s), track, float(size)) for minutes, s, track, size in gaps]


def test_many_gaps_in_both_tracks_are_followed_and_reported(tmp_path):
    mic, far = without(S.mic, (10, 0.1), (60, 25)), without(S.far, (19, 30), (92, 0.3))
    removed, gaps = clean(tmp_path, mic, far, "--report", tmp_path / "report.html")
    expected = [(10, "microphone", 0.1), (18.9, "far", 30), (59.9, "microphone", 25), (66.9, "far", 0.3)]
    assert gaps == [(pytest.approx(at, abs=0.4), track, pytest.approx(size, abs=0.02)) for at, track, size in expected]
    assert min(removed(*span) for span in ((11, 18), (50, 59), (61, 66), (68, 74))) > 24
    assert (tmp_path / "report.html").read_text().count("track omits") == 4


def test_small_slips_that_add_up_are_followed_and_are_no_gaps(tmp_path):
    mic = without(S.mic[: 40 * RATE], *((at, 0.02) for at in range(6, 33, 5)))
    removed, gaps = clean(tmp_path, mic, S.far)
    assert removed(33, 39) > 24 and gaps == []


def test_drift_that_would_take_the_far_end_past_its_echo(tmp_path):
    mic = soxr.resample(S.echo_at(8)[: 70 * RATE] + S.hiss[: 70 * RATE], RATE, RATE * (1 - 280e-6))
    removed, gaps = clean(tmp_path, mic, S.far)
    assert removed(55, 69) > 24 and gaps == []


def test_a_muted_stretch_and_a_talker_are_no_gaps(tmp_path):
    second = np.arange(50 * RATE) / RATE
    mic = S.echo[: 50 * RATE] * ((second < 10) | (second > 35)) + (S.voice + S.hiss)[: 50 * RATE] * (second < 40)
    assert clean(tmp_path, mic, S.far)[1] == []
