"""The virtual microphone: a sink for programs to play into, and an echo-free source for them to record."""

import contextlib
import os
import subprocess
import time
from collections.abc import Sequence

from rtaec.errors import InputError, RtaecError
from rtaec.live.graph import INSTALL, Graph, Node, run_tool
from rtaec.live.jack import CLIENT, Jack
from rtaec.live.pipeline import Pipeline
from rtaec.samples import pick_channels

SINK, SOURCE = "rtaec_sink", "rtaec_mic"
QUANTUM = "512/48000"  # asked of the graph, unless PIPEWIRE_QUANTUM says otherwise
APPEAR_S = 5.0  # for the session manager to give new nodes their ports
UNPLUGGED_S = 2.0  # without a link, the microphone counts as gone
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
    ) -> None:
        graph = Graph()
        if graph.named(SINK) or graph.named(SOURCE):
            raise InputError(f"{SINK} or {SOURCE} exists already; stop the other rtaec run --virtual first")
        own = (SINK, SOURCE, CLIENT)
        self._mic, self._speaker = graph.choose(mic, "source", own), graph.choose(speaker, "sink", own)
        self._picked = pick_channels(mic_channels or [1], len(self._mic.outputs), self._mic.name)
        self.microphones, self.loudspeakers = (
            len(self._picked),
            loudspeakers or min(2, len(self._speaker.inputs)),
        )
        os.environ.setdefault("PIPEWIRE_QUANTUM", QUANTUM)
        try:
            self._jack = Jack(self.microphones, self.loudspeakers, _jack_library())
        except RtaecError as error:
            raise RtaecError(f"--virtual needs PipeWire's JACK library; {INSTALL}") from error
        self.rate, self.name, self._linked_at = self._jack.rate, self._mic.name, time.monotonic()
        self._owner: subprocess.Popen[str] | None = None

    def _nodes(self) -> tuple[Node, Node, Node]:
        deadline = time.monotonic() + APPEAR_S
        while time.monotonic() < deadline:
            graph = Graph()
            sink, source = graph.named(SINK), graph.named(SOURCE)
            clients = [node for node in graph.nodes if node.name == CLIENT and "far_end_1" in node.inputs]
            if sink and source and clients and sink.monitors and source.inputs:
                return sink, source, graph.named(self._jack.client_name) or clients[-1]
            time.sleep(0.05)
        raise RtaecError(f"the virtual devices did not appear in PipeWire; check that WirePlumber runs; {INSTALL}")

    def open(self, pipeline: Pipeline, block: int) -> None:
        self._jack.open(pipeline, block)
        # The nodes live as long as this pw-cli, and it as long as we do, even if we are killed.
        try:
            self._owner = subprocess.Popen(
                ["setpriv", "--pdeathsig", "TERM", "pw-cli"], text=True, start_new_session=True,
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip
            assert self._owner.stdin is not None
            self._owner.stdin.write(_create_node(SINK, "Audio/Sink", self.loudspeakers))
            self._owner.stdin.write(_create_node(SOURCE, "Audio/Source/Virtual", self.microphones))
            self._owner.stdin.flush()
        except OSError as error:
            raise RtaecError(f"--virtual needs setpriv (util-linux) and pw-cli; {INSTALL}") from error
        sink, source, client = self._nodes()
        played, speakers = list(sink.monitors.values()), list(self._speaker.inputs.values())
        links = [(port, client.inputs[f"far_end_{n + 1}"]) for n, port in enumerate(played)]
        for n in range(max(len(played), min(2, len(speakers)))):
            links.append((played[n % len(played)], speakers[n % len(speakers)]))
        for n, (channel, port) in enumerate(zip(self._picked, source.inputs.values(), strict=False)):
            links += [(list(self._mic.outputs.values())[channel], client.inputs[f"mic_{n + 1}"])]
            links += [(client.outputs[f"out_{n + 1}"], port)]
        for output, target in links:
            run_tool("pw-link", str(output), str(target))
        self._linked_at = time.monotonic()

    def fault(self) -> str | None:
        if self._jack.mic_is_connected():
            self._linked_at = time.monotonic()
        return "has been disconnected" if time.monotonic() > self._linked_at + UNPLUGGED_S else None

    def close(self, dead: bool) -> bool:
        if self._owner is not None:
            self._owner.kill()
            self._owner.communicate()
        return self._jack.close(dead)
