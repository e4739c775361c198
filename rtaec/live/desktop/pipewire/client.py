"""A client in PipeWire's graph: for the virtual microphone and its sink, for system audio, or for both."""

import contextlib
import ctypes
import itertools
import logging
import os
import subprocess
import time

from rtaec.errors import InputError, RtaecError
from rtaec.live.cards.formats import BUFFER_S
from rtaec.live.cards.portaudio import asked_buffer_s
from rtaec.live.desktop.pipewire.graph import INSTALL, Graph, Link, Node, run_tool, start_tool
from rtaec.live.desktop.pipewire.headset import HeadsetKeeper
from rtaec.live.desktop.pipewire.routes import Routes
from rtaec.live.desktop.pipewire.wiring import Wiring
from rtaec.live.desktop.setup import SINK, SOURCE, STEREO, Setup, nothing_played
from rtaec.live.jack import CLIENT, Jack, Player
from rtaec.live.realtime.pipeline import Pipeline
from rtaec.live.realtime.playback import Playback
from rtaec.notices import Notice

APPEAR_S = 5.0  # for the session manager to give new nodes their ports
UNLOCKED = "{ node.lock-quantum = false }"  # a JACK client would keep other programs from changing the period
_POSITIONS = {1: "MONO", 2: "FL,FR"}
_client_names = itertools.chain([CLIENT], (f"{CLIENT}-{number}" for number in itertools.count(2)))  # in one process


def jack_library() -> str | None:
    """PipeWire's own libjack, which on some systems is not the default one."""
    path = "libjack.so.0"
    with contextlib.suppress(RtaecError):
        folder = run_tool("pw-jack", "sh", "-c", 'echo "$LD_LIBRARY_PATH"').strip().partition(":")[0]
        if "pipewire" in folder:
            path = f"{folder}/{path}"  # the loader expands the $LIB in it
    with contextlib.suppress(OSError):
        if hasattr(ctypes.CDLL(path), "pw_init"):  # found in a library that it needs
            return path
    return None


def _create_node(name: str, kind: str, channels: int) -> str:
    positions = _POSITIONS.get(channels) or ",".join(f"AUX{number}" for number in range(channels))
    return (
        f"create-node adapter {{ factory.name=support.null-audio-sink node.name={name} node.description={name} "
        f"media.class={kind} audio.position=[{positions}] monitor.channel-volumes=true }}\n"
    )


class PipeWire:
    monitors = True

    def __init__(self, setup: Setup) -> None:
        graph, period_s, self._setup = Graph(), asked_buffer_s(setup.latency_ms), setup
        if setup.virtual and (graph.named(SINK) or graph.named(SOURCE)):
            raise InputError(f"{SINK} or {SOURCE} exists already; stop the other rtaec run --virtual first")
        routes = self._routes = Routes(graph, setup)
        self.microphones, self.captured = len(routes.picked), routes.tap is not None and routes.tap.role == "source"
        self.loudspeakers = setup.loudspeakers or (
            STEREO if routes.tap else min(STEREO, len(routes.speaker.first.inputs))
        )
        os.environ.setdefault("PIPEWIRE_PROPS", UNLOCKED)
        if period_s is not None:  # a wish, unlike PIPEWIRE_QUANTUM; the library then reports its rate as the graph's
            os.environ["PIPEWIRE_LATENCY"] = f"{round(period_s * graph.rate)}/{graph.rate}"
        if (library := jack_library()) is None:
            raise RtaecError(f"--virtual needs PipeWire's JACK library, unless --system-audio is given; {INSTALL}")
        try:
            self._jack = Jack(self.microphones, self.loudspeakers, library, next(_client_names))
            self._player = Player(f"{self._jack.client_name}_player", library) if setup.played else None
        except RtaecError as error:
            raise RtaecError("PipeWire refuses rtaec as a JACK client; check that it runs for this user") from error
        self.rate, self.name, self._jack.name = self._jack.rate, routes.mic.first.name, "PipeWire"
        self._graph_rate, self.playback = self.rate, None
        if setup.played:
            self.playback = Playback(routes.speaker.first.name, setup.played, self.rate, period_s or BUFFER_S)
        self._owner: subprocess.Popen[bytes] | None = None
        self._wiring: Wiring | None = None
        self._headset = HeadsetKeeper()

    @property
    def tapped(self) -> str | None:
        return self._routes.tap.in_use if self._routes.tap else None

    def silence_notice(self) -> Notice | None:
        return None if self.tapped is None else nothing_played(self.tapped)

    def _own(self, graph: Graph, client: Jack | Player | None) -> Node | None:
        ours = (node for node in graph.nodes if node.process == os.getpid())
        return next((node for node in ours if client and node.name == client.client_name), None)

    def _await_ports(self, outputs: int) -> None:
        setup, deadline = self._setup, time.monotonic() + APPEAR_S
        while time.monotonic() < deadline:
            graph = Graph()
            client, player = self._own(graph, self._jack), self._own(graph, self._player)
            sink, source = graph.named(SINK), graph.named(SOURCE)
            if (
                (client and len(client.outputs) == outputs)
                and (not setup.played or (player and len(player.outputs) == setup.played))
                and (not setup.virtual or (source and len(source.inputs) == outputs))
                and (setup.system_audio or (sink and len(sink.monitors) == self.loudspeakers))
            ):
                return
            time.sleep(0.05)
        raise RtaecError(f"rtaec's ports did not appear in PipeWire; check that WirePlumber runs; {INSTALL}")

    def _links(self, graph: Graph) -> set[Link] | None:
        client = self._own(graph, self._jack)
        if client is None:
            return None
        links = self._routes.links(graph, client, self._own(graph, self._player))
        self._headset.follow(graph.named(self._routes.mic.in_use))
        return links

    def _add_virtual_devices(self, outputs: int) -> None:
        self._owner = start_tool("pw-cli", stdin=subprocess.PIPE)  # the nodes live as long as it does
        assert self._owner.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # the nodes' absence is reported next
            if not self._setup.system_audio:
                self._owner.stdin.write(_create_node(SINK, "Audio/Sink", self.loudspeakers).encode())
            self._owner.stdin.write(_create_node(SOURCE, "Audio/Source/Virtual", outputs).encode())
            self._owner.stdin.flush()

    def open(self, pipeline: Pipeline, block: int) -> None:
        self._jack.open(pipeline, block)
        if self._player is not None and self.playback is not None:
            self._player.open(self.playback.playout)
        if self._setup.virtual:
            self._add_virtual_devices(pipeline.out.shape[1])
        self._await_ports(pipeline.out.shape[1])
        self._wiring = Wiring(self._links)
        self._wiring.start()
        if self._player is not None:
            self._player.ports.linked = True

    def fault(self) -> str | None:
        if (rate := self._jack.present_rate()) != self._graph_rate:
            self._graph_rate = rate
            if rate != self.rate:
                logging.getLogger("rtaec").warning(
                    "PipeWire has changed from %d to %d Hz; restart rtaec, or its files play at the wrong speed",
                    self.rate, rate,
                )  # fmt: skip
        return self._jack.fault() or (self._wiring.fault if self._wiring else None)

    def close(self, dead: bool) -> bool:
        if self._wiring is not None:
            self._wiring.close()
        self._headset.close()
        if self._owner is not None:
            self._owner.kill()
            self._owner.communicate()
        return all([client.close(dead) for client in (self._player, self._jack) if client])  # noqa: C419 (close each)
