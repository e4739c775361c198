"""`rtaec run --virtual` against a real, private PipeWire with a simulated room."""

import contextlib
import json
import os
import signal
import subprocess
import tempfile
import time

import numpy as np
import pytest
import soundfile
from kit import RTAEC, Scene, level_db, needs

from rtaec.evaluation.measures import window_powers
from tools.live.simulated_room import room, running

INSTALL = "sudo apt install pipewire wireplumber pipewire-jack pipewire-pulse pulseaudio-utils dbus"
RATE = 48000
S = Scene(seconds=9, rate=RATE, loudspeakers=2)
OURS = {"rtaec_sink", "rtaec_mic"}


def until(condition):
    for _ in range(300):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("waited in vain")


class Server:
    def __init__(self, environment):
        self.environment = environment

    def run(self, *command):
        return subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=400)

    def nodes(self):
        dump, _ = json.JSONDecoder().raw_decode(self.run("pw-dump").stdout or "[]")
        return {(entry.get("info") or {}).get("props", {}).get("node.name") for entry in dump}

    @contextlib.contextmanager
    def virtual(self, *args):
        with running([*RTAEC, "run", "--virtual", *args], self.environment, stderr=subprocess.PIPE) as child:
            seen = []
            assert any(seen.append(line) or line.startswith(b"running on") for line in child.stderr), seen
            yield child


@pytest.fixture
def server(tmp_path):
    needs(INSTALL, "pipewire", "wireplumber", "pw-jack", "pipewire-pulse", "paplay", "dbus-daemon")
    with tempfile.TemporaryDirectory() as runtime, contextlib.ExitStack() as stack:  # socket paths must be short
        bus = f"unix:path={runtime}/bus"
        foreign = ("PIPEWIRE", "PULSE", "XDG", "DISPLAY")
        environment = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
        environment |= {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": runtime, "DBUS_SESSION_BUS_ADDRESS": bus}
        server = Server(environment | {"DBUS_SYSTEM_BUS_ADDRESS": bus, "PIPEWIRE_QUANTUM": "1024/48000"})
        for command, ready in (
            (["dbus-daemon", "--session", "--nofork", f"--address={bus}"], lambda: os.path.exists(f"{runtime}/bus")),
            (["pipewire"], server.nodes),
            (["wireplumber"], lambda: "WirePlumber" in server.run("pw-dump").stdout),
            (["pipewire-pulse"], lambda: server.run("pactl", "info").returncode == 0),
        ):
            setattr(server, command[0], stack.enter_context(running(command, server.environment)))
            until(ready)
        server.room = stack.enter_context(room(tmp_path, server.environment, S.paths[None] / 2, S.hiss, ["pw-jack"]))
        yield server


def test_a_program_plays_into_the_sink_and_records_no_echo(server, tmp_path):
    soundfile.write(tmp_path / "far.wav", S.far, RATE)
    with server.virtual("--mic", "room", "--speaker", "room", "--record", tmp_path / "take") as child:
        assert "exists already" in server.run(*RTAEC, "run", "--virtual").stderr
        record = [
            "parec",
            "-d",
            "rtaec_mic",
            "--format=float32le",
            f"--rate={RATE}",
            "--channels=1",
            "--latency-msec=100",
        ]
        with (tmp_path / "app.raw").open("wb") as file, running(record, server.environment, stdout=file):
            assert server.run("paplay", "-d", "rtaec_sink", tmp_path / "far.wav").returncode == 0
        child.send_signal(signal.SIGINT)
        assert child.wait(30) == 0
    until(lambda: not OURS & server.nodes())
    heard, mic = np.fromfile(tmp_path / "app.raw", "<f4")[-4 * RATE :], soundfile.read(tmp_path / "take" / "mic.wav")[0]
    assert -90 < 10 * np.log10(np.median(window_powers(heard, RATE))) < level_db(mic) - 25


def test_a_kill_removes_the_devices(server):
    with server.virtual("--mic", "room", "--speaker", "room") as child:
        assert server.nodes() >= OURS
        child.kill()
        until(lambda: not OURS & server.nodes())


def test_it_takes_the_default_devices_but_never_its_own(server):
    for words in ([], ["--mic", "rtaec_mic", "--speaker", "rtaec_sink"]):
        done = server.run(*RTAEC, "run", "--virtual", *words)
        assert done.returncode == 2 and "no microphone" in done.stderr and "room" in done.stderr
    for name, kind in (("speakers", "Audio/Sink"), ("headset", "Audio/Source/Virtual")):
        server.run("pactl", "load-module", "module-null-sink", f"sink_name={name}", f"media.class={kind}")
    until(lambda: "headset:capture" in server.run("pw-link", "--output").stdout)
    with server.virtual():
        server.run("pactl", "set-default-sink", "rtaec_sink")
        server.run("pactl", "set-default-source", "rtaec_mic")
        links = " ".join(server.run("pw-link", "--links", "--input").stdout.split())
    assert "rtaec:mic_1 |<- headset:" in links and "speakers:playback_FR |<- rtaec_sink:monitor_FR" in links
    assert "<- rtaec_mic" not in links


@pytest.mark.parametrize("victim", ["pipewire", "room"])
def test_a_dead_server_or_device_is_reported(server, victim):
    with server.virtual("--mic", "room", "--speaker", "room") as child:
        getattr(server, victim).kill()
        assert child.wait(30) == 1 and b"error: room" in child.stderr.read()
