"""The virtual microphone: a sink for programs to play into, and an echo-free source for them to record."""

import contextlib
import logging
import os
import subprocess
import time
from collections.abc import Sequence

from rtaec.errors import InputError, RtaecError
from rtaec.live.graph import INSTALL, Graph, run_tool, start_tool
from rtaec.live.jack import CLIENT, Jack
from rtaec.live.pipeline import Pipeline
from rtaec.live.wiring import SINK, SOURCE, Choice, Wiring
from rtaec.support.samples import pick_channels

APPEAR_S = 5.0  # for the session manager to give new nodes their ports
UNLOCKED = "{ node.lock-quantum = false }"  # a JACK client would keep other programs from changing the period
_POSITIONS = {1: "MONO", 2: "FL,FR"}


def _jack_library() -> str:
    """PipeWire's own libjack, which on some systems is not the default one."""
    with contextlib.suppress(RtaecError):
        folder = run_tool("pw-jack", "sh", "-c", 'echo "$LD_LIBRARY_PATH"').strip().partition(":")[0]
        if "pipewire" in folder:
            return f"{folder}/libjack.so.0"  # the loader expands the $LIB in it
    return "libjack.so.0"


def _create_node(name: str, kind: str, channels: int) -> str:
    positions = _POSITIONS.get(channels) or ",".join(f"AUX{number}" for number in range(channels))
    return (
        f"create-node adapter {{ factory.name=support.null-audio-sink node.name={name} node.description={name} "
        f"media.class={kind} audio.position=[{positions}] monitor.channel-volumes=true }}\n"
    )


class VirtualMicrophone:
    monitors, playback = True, None

    def __init__(
        self,
        mic: str | None,
        speaker: str | None,
        mic_channels: Sequence[int] | None,
        loudspeakers: int | None,
        latency_ms: float | None = None,
    ) -> None:
        graph = Graph()
        if graph.named(SINK) or graph.named(SOURCE):
            raise InputError(f"{SINK} or {SOURCE} exists already; stop the other rtaec run --virtual first")
        own = (SINK, SOURCE, CLIENT)
        self._mic, self._speaker = Choice(graph, mic, "source", own), Choice(graph, speaker, "sink", own)
        self._picked = pick_channels(mic_channels or [1], len(self._mic.first.outputs), self._mic.first.name)
        self.microphones, self.loudspeakers = len(self._picked), loudspeakers or min(2, len(self._speaker.first.inputs))
        os.environ.setdefault("PIPEWIRE_PROPS", UNLOCKED)
        if latency_ms is not None:  # a wish, unlike PIPEWIRE_QUANTUM; the library then reports its rate as the graph's
            os.environ["PIPEWIRE_LATENCY"] = f"{round(latency_ms * graph.rate / 1000)}/{graph.rate}"
        try:
            self._jack = Jack(self.microphones, self.loudspeakers, _jack_library())
        except RtaecError as error:
            raise RtaecError(f"--virtual needs PipeWire's JACK library; {INSTALL}") from error
        self.rate, self.name, self._jack.name = self._jack.rate, self._mic.first.name, "PipeWire"
        self._graph_rate = self.rate
        self._owner: subprocess.Popen[bytes] | None = None
        self._wiring: Wiring | None = None

    def _client_id(self) -> int:
        """Once the client and the virtual devices have all their ports."""
        deadline, mics, speakers = time.monotonic() + APPEAR_S, self.microphones, self.loudspeakers
        while time.monotonic() < deadline:
            graph = Graph()
            sink, source = graph.named(SINK), graph.named(SOURCE)
            clients = [node for node in graph.nodes if node.name == CLIENT and f"out_{mics}" in node.outputs]
            if sink and source and clients and (len(sink.monitors), len(source.inputs)) == (speakers, mics):
                return (graph.named(self._jack.client_name) or clients[-1]).id
            time.sleep(0.05)
        raise RtaecError(f"the virtual devices did not appear in PipeWire; check that WirePlumber runs; {INSTALL}")

    def open(self, pipeline: Pipeline, block: int) -> None:
        self._jack.open(pipeline, block)
        self._owner = start_tool("pw-cli", stdin=subprocess.PIPE)  # the nodes live as long as it does
        assert self._owner.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # the nodes' absence is reported next
            self._owner.stdin.write(_create_node(SINK, "Audio/Sink", self.loudspeakers).encode())
            self._owner.stdin.write(_create_node(SOURCE, "Audio/Source/Virtual", self.microphones).encode())
            self._owner.stdin.flush()
        self._wiring = Wiring(self._client_id(), self._mic, self._speaker, self._picked)
        self._wiring.start()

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
        if self._owner is not None:
            self._owner.kill()
            self._owner.communicate()
        return self._jack.close(dead)
