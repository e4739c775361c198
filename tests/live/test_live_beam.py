"""`beamform` gives one channel on a card, on JACK, in the virtual microphone and from `LiveCanceller`."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile
from kit import RATE, RTAEC, Scene, level_db, needs, rtaec

from rtaec.evaluation.measures import erle_db
from tools.live import sound_servers
from tools.live.simulated_room import INSTALL, running, sound_card

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

S = Scene(seconds=4, loudspeakers=2)
PATHS = np.stack([np.pad(S.paths / 2, ((0, 0), (late, 0)))[:, :-late] for late in (96, 98)])


@pytest.fixture
def card(tmp_path, monkeypatch):
    needs(INSTALL, "jackd", "jack_wait")
    monkeypatch.chdir(tmp_path)
    with sound_card(tmp_path, RATE, PATHS, S.hiss) as card:
        yield card


def output_of(host, *command):
    done = subprocess.run(command, env=host.environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_run_writes_the_beam_and_records_the_array_for_a_replay(card):
    soundfile.write("far.wav", S.far, RATE)
    words = "run --far-end far.wav --mic hw:1 --mic-channels 1,2 --beamform -o out.wav --record take --report r.html"
    output_of(card, *RTAEC, *words.split())
    out, mic = (soundfile.read(name)[0] for name in ("out.wav", "take/mic.wav"))
    assert mic.shape == (*out.shape, 2) and erle_db(mic[:, 0], out, RATE, 2, 4) > 25
    assert rtaec("process", "--replay", "take", "-o", "again.wav").status == 0
    assert level_db(soundfile.read("again.wav")[0] - out) < level_db(mic) - 60


def test_a_program_reads_one_channel(card):
    program = """from rtaec import LiveCanceller
with LiveCanceller("room", sample_rate=8000, mic_channels=[1, 2], config={"beamform": True}) as live:
    print(live.read(800).shape)
"""
    assert output_of(card, sys.executable, "-c", program) == "(800,)\n"


def ports_while_running(host, words, *listing):
    with running([*RTAEC, "run", "--beamform", *words.split()], host.environment, stderr=subprocess.PIPE) as child:
        assert any(line.startswith(b"running on") for line in child.stderr)
        return output_of(host, *listing).split()


def test_jack_gets_one_output_port(card):
    ports = ports_while_running(card, "--jack --microphones 3", "jack_lsp")
    assert "rtaec:mic_3" in ports and [port for port in ports if port.startswith("rtaec:out")] == ["rtaec:out_1"]


def test_the_virtual_microphone_is_mono(tmp_path):
    needs(sound_servers.INSTALL, *sound_servers.PROGRAMS)
    with sound_servers.pipewire(tmp_path) as server:
        server.plug("speakers"), server.plug("mic")
        ports = ports_while_running(server, "--virtual --mic-channels 1,2", "pw-link", "--output")
    assert [port for port in ports if port.startswith("rtaec_mic:")] == ["rtaec_mic:capture_MONO"]
