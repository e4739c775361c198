"""A private PipeWire or PulseAudio, whose devices are null sinks, and a room between two of them."""

import contextlib
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tools.live.simulated_room import LONGEST_PERIOD, room, running

INSTALL = "sudo apt install pipewire wireplumber pipewire-jack pipewire-pulse pulseaudio pulseaudio-utils dbus"
PROGRAMS = ("pipewire", "wireplumber", "pw-jack", "pipewire-pulse", "pulseaudio", "paplay", "dbus-daemon")
RATE = 48000
AIR = "air"  # the null sink that a room without JACK plays into
ROOM_BUFFER_MS = 200  # of that room, which has no real-time priority; it is most of the echo's delay
_RAW = ["--raw", "--format=float32le", f"--rate={RATE}"]
_NO_HARDWARE = (
    "for _, monitor in ipairs({ alsa_monitor, v4l2_monitor, libcamera_monitor }) do monitor.enable = function() end end"
)


def until(condition: Callable[[], object], what: str = "") -> None:
    for _ in range(300):
        if condition():
            return
        time.sleep(0.1)
    raise TimeoutError(f"waited in vain {what}")


class Server:
    """Either kind, through PulseAudio's tools."""

    def __init__(self, folder: Path, runtime: str) -> None:
        foreign, bus = ("PIPEWIRE", "PULSE", "XDG", "DISPLAY"), f"unix:path={runtime}/bus"
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
        self.environment |= {
            "HOME": str(folder),
            "XDG_RUNTIME_DIR": runtime,
            "PULSE_SERVER": f"unix:{runtime}/pulse/native",
        }
        self.environment |= {"DBUS_SESSION_BUS_ADDRESS": bus, "DBUS_SYSTEM_BUS_ADDRESS": bus}
        self.folder, self.processes = folder, dict[str, subprocess.Popen[Any]]()
        os.mkdir(f"{runtime}/pulse", 0o700)  # pactl makes it too, and pipewire-pulse gives up if that comes in between

    def run(self, *command: Any) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            list(map(str, command)), env=self.environment, capture_output=True, text=True, timeout=400
        )

    def answers(self) -> bool:
        return self.run("pactl", "info").returncode == 0

    def names(self, kind: str) -> dict[str, str]:
        """Of the sinks or the sources, by number."""
        return dict(line.split("\t")[:2] for line in self.run("pactl", "list", "short", kind).stdout.splitlines())

    def load(self, module: str, *arguments: str) -> Callable[[], object]:
        """Returns what unloads it."""
        number = self.run("pactl", "load-module", f"module-{module}", *arguments).stdout.strip()
        return lambda: self.run("pactl", "unload-module", number)

    def plug(self, name: str) -> Callable[[], object]:
        """A microphone if the name ends in mic, which hears the air, and else an output. Returns what unplugs it."""
        if not name.endswith("mic"):
            return self.load("null-sink", f"sink_name={name}", f"sink_properties=device.description={name}")
        return self.load(
            "remap-source",
            f"master={AIR}.monitor",
            f"source_name={name}",
            f"source_properties=device.description={name}",
        )

    def talk(self, mic: str, file: str) -> None:
        """Play a mono file straight into the microphone."""
        self.run("paplay", "-d", AIR, file)

    def recorded(self) -> list[str]:
        """The sources that programs record from."""
        sources, streams = self.names("sources"), self.run("pactl", "list", "short", "source-outputs").stdout
        return sorted(sources.get(line.split("\t")[1], "") for line in streams.splitlines())

    def recording(self, source: str, file: Any) -> contextlib.AbstractContextManager[subprocess.Popen[Any]]:
        """Mono float32."""
        return running(
            ["parec", "-d", source, *_RAW, "--channels=1", "--latency-msec=400"], self.environment, stdout=file
        )

    @contextlib.contextmanager
    def room(self, speaker: str, mic: str, paths: NDArray[Any], near_end: NDArray[Any]) -> Iterator[None]:
        """`paths` is (2, taps), and `near_end` is looped."""
        np.savez(file := self.folder / "piped-room.npz", paths=paths, near_end=near_end)
        listen = ["parec", "-d", f"{speaker}.monitor", *_RAW, "--channels=2", "--latency-msec=20"]
        sound = ["pacat", "-d", AIR, *_RAW, "--channels=1", f"--latency-msec={ROOM_BUFFER_MS}"]
        with (
            running(sound, self.environment, stdin=subprocess.PIPE) as player,
            running(
                [sys.executable, Path(__file__).with_name("piped_room.py"), file, *listen], self.environment,
                stdout=player.stdin, stderr=subprocess.PIPE,
            ) as convolver,
        ):  # fmt: skip
            if convolver.stderr is None or convolver.stderr.readline() != b"ready\n":
                raise RuntimeError(f"the simulated room did not start; {INSTALL}")
            yield


class PipeWireServer(Server):
    def properties(self) -> dict[str, dict[str, Any]]:
        lists = re.findall(r"^\[.*?^\]", self.run("pw-dump").stdout, re.MULTILINE | re.DOTALL)  # changes come apart
        dump = json.loads(max(lists, key=len, default="[]"))
        found = ((entry.get("info") or {}).get("props", {}) for entry in dump)
        return {properties.get("node.name"): properties for properties in found}

    def nodes(self) -> set[str]:
        return set(self.properties())

    def links(self) -> str:
        return " ".join(self.run("pw-link", "--links", "--input").stdout.split())

    def plug(self, name: str) -> Callable[[], object]:
        kind = "Audio/Source/Virtual" if name.endswith("mic") else "Audio/Sink"
        unplug = self.load("null-sink", f"sink_name={name}", f"media.class={kind}")
        until(lambda: f"{name}:" in self.run("pw-link", "--output").stdout)
        return unplug

    def recorded(self) -> list[str]:
        linked = re.findall(r"rtaec:(?:mic|far_end)_1 \|<- (\w+):(monitor)?", self.links())
        return sorted(name + ".monitor" * bool(monitor) for name, monitor in linked) or super().recorded()

    @contextlib.contextmanager
    def room(self, speaker: str, mic: str, paths: NDArray[Any], near_end: NDArray[Any]) -> Iterator[None]:
        with room(self.folder, self.environment, paths[None], near_end, ["pw-jack"]):
            for number, side in enumerate(("FL", "FR"), 1):
                self.run("pw-link", f"{speaker}:monitor_{side}", f"room:speaker_{number}")
                self.run("pw-link", "room:mic_1", f"{mic}:input_{side}")
            yield

    def talk(self, mic: str, file: str) -> None:
        with running(
            ["pw-play", "--target", 0, "--properties", "{ node.name=mouth }", file], self.environment
        ) as mouth:
            for side in ("FL", "FR"):
                until(functools.partial(self._linked, "mouth:output_MONO", f"{mic}:input_{side}"))
            mouth.wait(60)

    def _linked(self, output: str, target: str) -> bool:
        return self.run("pw-link", output, target).returncode == 0

    def hide_jack(self) -> None:
        """As if PipeWire's JACK library were not installed, for the programs that are started from now on."""
        (folder := self.folder / "no-jack").mkdir()
        (folder / "pw-jack").write_text('#!/bin/sh\n[ "$1" = sh ] && exit 127\nPATH=${PATH#*:} exec pw-jack "$@"\n')
        (folder / "pw-jack").chmod(0o755)
        self.environment["PATH"] = f"{folder}:{self.environment['PATH']}"


@contextlib.contextmanager
def pipewire(folder: Path, period: int = LONGEST_PERIOD) -> Iterator[PipeWireServer]:
    """PipeWire cannot wait for late clients, so a busy machine needs a long period."""
    (settings := folder / ".config/wireplumber/main.lua.d").mkdir(parents=True)
    (settings / "89-no-hardware.lua").write_text(_NO_HARDWARE)
    with tempfile.TemporaryDirectory() as runtime, contextlib.ExitStack() as stack:  # socket paths must be short
        server, bus = PipeWireServer(folder, runtime), f"{runtime}/bus"
        for command, ready in (
            (["dbus-daemon", "--session", "--nofork", f"--address=unix:path={bus}"], lambda: os.path.exists(bus)),
            (["pipewire"], server.nodes),
            (["wireplumber"], lambda: "WirePlumber" in server.run("pw-dump").stdout),
            (["pipewire-pulse"], server.answers),
        ):
            server.processes[command[0]] = stack.enter_context(running(command, server.environment))
            until(ready, f"for {command[0]}")
        server.run("pw-metadata", "--name", "settings", "0", "clock.force-quantum", period)
        yield server


@contextlib.contextmanager
def pulseaudio(folder: Path) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as runtime:
        server = Server(folder, runtime)
        (settings := folder / "daemon.conf").write_text(
            f"default-sample-rate={RATE}\ndefault-sample-format=float32le\n"
        )
        command = ["pulseaudio", "-n", "--exit-idle-time=-1", "--use-pid-file=no", "--load=module-native-protocol-unix"]
        with running(command, server.environment | {"PULSE_CONFIG": str(settings)}) as server.processes["pulseaudio"]:
            until(server.answers, "for PulseAudio")
            server.plug(AIR)
            yield server
