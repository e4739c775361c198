import os
import re
import subprocess

import numpy as np
import pytest
import soundfile
from kit import RATE, Scene, needs, not_on_windows, rtaec
from recorder import Track, record

# Appended to a page, this writes what the browser made of it into the title.
PROBE = """<script>
const players = [...document.querySelectorAll("audio")];
const loaded = audio => new Promise(done => audio.readyState ? done() : audio.onloadedmetadata = audio.onerror = done);
onload = () => Promise.all(players.map(loaded)).then(() => document.title = JSON.stringify(
  [players.map(player => Math.round(player.duration)), [...document.images].map(image => image.naturalWidth > 0)]));
</script>"""


def test_a_browser_plays_and_draws_the_demo_report(tmp_path):
    needs("sudo apt install chromium", "chromium")
    done = rtaec("demo", "-o", tmp_path, "--report", page := tmp_path / "report.html")
    without, with_bank = map(float, re.search(r"first 2 s +(\S+) dB +(\S+) dB", done.out).groups())
    assert with_bank > without + 6
    assert not re.search(r'(src|href)="(?!data:)', page.read_text())
    page.write_text(page.read_text() + PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --virtual-time-budget=60000 --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}/profile", page.as_uri()]
    assert "<title>[[10,10],[true,true,true]]</title>" in subprocess.run(command, capture_output=True, text=True).stdout


@not_on_windows("no file may have such a name")
def test_names_are_escaped_and_warnings_come_with_advice(tmp_path):
    soundfile.write(mic := tmp_path / "<img src=x onerror=alert(1)>$\\x$.wav", Scene(seconds=4).mic, RATE)
    soundfile.write(tmp_path / "far.wav", np.zeros(10), RATE)
    rtaec(
        "process",
        "--mic",
        mic,
        "--far-end",
        tmp_path / "far.wav",
        "-o",
        tmp_path / "o.wav",
        "--report",
        tmp_path / "r.html",
    )
    page = (tmp_path / "r.html").read_text()
    assert "&lt;img src=x" in page and "<img src=x" not in page
    assert "far end is silent" in page and "What to do: pass the signal" in page


def test_a_warning_keeps_a_files_name_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = Scene(seconds=6)
    mic = record("me; you.mkv", Track(scene.mic), Track(scene.far[:, 0]))
    os.truncate(mic, os.path.getsize(mic) // 2)
    rtaec("process", "--mic", mic, "--mic-track", 1, "-o", "out.wav", "--report", page := tmp_path / "r.html")
    assert re.search(r"<b>me; you.mkv breaks off [^<]*</b><br>What to do: copy it again", page.read_text())


@pytest.mark.parametrize("frames", [1, 300 * RATE])
def test_any_length_gives_a_small_page(tmp_path, frames):
    scene = Scene()
    scene.mic, scene.far = np.resize(scene.mic, frames), np.resize(scene.far, frames)
    assert rtaec("process", *scene.save(tmp_path), "-o", os.devnull, "--report", tmp_path / "r.html").status == 0
    assert (tmp_path / "r.html").stat().st_size < 1e6
