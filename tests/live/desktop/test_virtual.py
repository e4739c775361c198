"""`rtaec run --virtual` against a real, private PipeWire with a simulated room."""

import contextlib
import re
import signal
import subprocess

import numpy as np
import pytest
import soundfile
from kit import RTAEC, Scene, level_db, needs

from rtaec.evaluation.measures import window_powers
from tools.live.simulated_room import room, running
from tools.live.sound_servers import INSTALL, PROGRAMS, RATE, pipewire, until

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

S = Scene(seconds=9, rate=RATE, loudspeakers=2)
OURS = {"rtaec_sink", "rtaec_mic"}


def feeds(server, mic, speaker):
    """Whether rtaec is linked to these devices alone."""
    links = server.links()
    return re.findall(r"rtaec:mic_1((?: \|<- \S+)+)", links) == [f" |<- {mic}:capture_FL"] and re.findall(
        r"(\w+):playback_FR \|<- rtaec_sink", links
    ) == [speaker]


@contextlib.contextmanager
def virtual(server, *args):
    with running([*RTAEC, "run", "--virtual", *args], server.environment, stderr=subprocess.PIPE) as child:
        seen = []
        assert any(seen.append(line) or line.startswith(b"running on") for line in child.stderr), seen
        yield child


@pytest.fixture
def server(tmp_path):
    needs(INSTALL, *PROGRAMS)
    with pipewire(tmp_path) as server:
        yield server


@pytest.fixture
def room_client(server, tmp_path):
    with room(tmp_path, server.environment, S.paths[None] / 2, S.hiss, ["pw-jack"]):
        yield


def test_a_program_plays_into_the_sink_and_records_no_echo(server, room_client, tmp_path):
    soundfile.write(tmp_path / "far.wav", S.far, RATE)
    with virtual(server, "--mic", "room", "--speaker", "room", "--record", tmp_path / "take") as child:
        assert "exists already" in server.run(*RTAEC, "run", "--virtual").stderr
        record = [
            "parec",
            "-d",
            "rtaec_mic",
            "--format=float32le",
            f"--rate={RATE}",
            "--channels=1",
            "--latency-msec=400",
        ]
        with (tmp_path / "app.raw").open("wb") as file, running(record, server.environment, stdout=file):
            assert server.run("paplay", "-d", "rtaec_sink", tmp_path / "far.wav").returncode == 0
        child.send_signal(signal.SIGINT)
        assert child.wait(30) == 0
    until(lambda: not OURS & server.nodes())
    heard, mic = np.fromfile(tmp_path / "app.raw", "<f4")[-4 * RATE :], soundfile.read(tmp_path / "take" / "mic.wav")[0]
    assert -90 < 10 * np.log10(np.median(window_powers(heard, RATE))) < level_db(mic) - 25


def test_a_kill_removes_the_devices(server):
    server.plug("speakers"), server.plug("mic")
    with virtual(server) as child:
        assert server.nodes() >= OURS
        child.kill()
        until(lambda: not OURS & server.nodes())


def said(child, words):
    return any(words.encode() in line for line in child.stderr)


def test_it_follows_the_default_devices_but_never_to_its_own(server):
    server.plug("speakers"), server.plug("desk_mic")
    done = server.run(*RTAEC, "run", "--virtual", "--mic", "rtaec_mic")
    assert done.returncode == 2 and "no microphone" in done.stderr and "desk_mic" in done.stderr
    with virtual(server, "--duration", 120) as child:
        assert feeds(server, "desk_mic", "speakers")
        unplug = server.plug("headset")
        server.plug("headset_mic")
        server.run("pactl", "set-default-sink", "headset")
        server.run("pactl", "set-default-source", "headset_mic")
        until(lambda: feeds(server, "headset_mic", "headset"))
        assert said(child, "the loudspeaker is now headset")
        server.run("pactl", "set-default-sink", "rtaec_sink")
        server.run("pactl", "set-default-source", "rtaec_mic")
        unplug()
        until(lambda: feeds(server, "headset_mic", "speakers"))
        server.plug("headset")
        until(lambda: feeds(server, "headset_mic", "headset"))
        assert "<- rtaec_mic" not in server.links()


def test_named_devices_are_waited_for_and_not_replaced(server):
    unplug = {name: server.plug(name) for name in ("speakers", "mic", "other_speakers", "other_mic")}
    with virtual(server, "--mic", "mic", "--speaker", "speakers", "--duration", 120) as child:
        for name, what in (("speakers", "loudspeaker"), ("mic", "microphone")):
            unplug[name]()
            assert said(child, f"warning: the {what} {name} has gone") and not re.search(
                r"<- other|other\S* \|<-", server.links()
            )
            server.plug(name)
            assert said(child, f"the {what} {name} is back")
            until(lambda: feeds(server, "mic", "speakers"))


@pytest.mark.parametrize(("options", "wish"), [([], None), (["--latency-ms", 10], "441/44100")])
def test_the_graph_keeps_its_rate_and_period(server, tmp_path, options, wish):
    server.run("pw-metadata", "--name", "settings", "0", "clock.force-rate", "44100")
    server.plug("speakers"), server.plug("mic")
    with virtual(server, "-o", tmp_path / "out.wav", *options) as child:
        ours = server.properties()["rtaec"]
        child.terminate()
        assert child.wait(30) == 0 and b"has changed" not in child.stderr.read()
    assert ours.get("node.latency") == wish and not [
        key for key in ours if "force" in key or (ours[key] and "lock" in key)
    ]
    assert soundfile.info(tmp_path / "out.wav").samplerate == 44100


def test_a_dead_server_is_reported(server):
    server.plug("speakers"), server.plug("mic")
    with virtual(server) as child:
        server.processes["pipewire"].kill()
        assert child.wait(30) == 1 and b"error: PipeWire" in child.stderr.read()
