"""Keeping the virtual devices linked to real ones, which come and go."""

import logging
import os
import select
import subprocess
import threading
from collections.abc import Sequence

from rtaec.errors import RtaecError
from rtaec.live.graph import WANTED, Graph, Link, Node, Role, run_tool, start_tool

SINK, SOURCE = "rtaec_sink", "rtaec_mic"
SETTLE_S = 0.05  # a device's ports appear one by one
LOOK_EVERY_S = 5.0  # without news as well: the monitors miss a restart of the session manager
QUICK_TRIES = 3  # before a failure is reported; the tools also fail when a device vanishes under them


class Choice:
    """The device that was asked for by name, or else the system's default, through time."""

    def __init__(self, graph: Graph, name: str | None, role: Role, excluded: Sequence[str]) -> None:
        self._role, self._excluded, self._by_default = role, excluded, name is None
        self.first = graph.choose(name, role, excluded)
        self._wanted, self._in_use, self._absent = self.first.name, self.first.name, False
        self._part = None if name in (self.first.name, str(self.first.id)) else name

    def _find(self, graph: Graph) -> Node | None:
        devices = graph.devices(self._role, self._excluded)
        if self._by_default:
            # Users make rtaec's own nodes the defaults. The last real default then stays the wanted one.
            if (default := graph.default(self._role)) in [node.name for node in devices]:
                self._wanted = str(default)
            ranked = sorted(devices, key=lambda n: (n.name != self._wanted, n.name != self._in_use, -n.priority))
            return next(iter(ranked), None)
        same = [node for node in graph.usable(self._role, self._excluded) if node.name == self._wanted]
        # A Bluetooth headset's nodes change their names with its profile.
        same = same or [node for node in devices if node.address and node.address == self.first.address]
        same = same or [node for node in devices if self._part and node.matches(self._part)]
        return same[0] if len(same) == 1 else None

    def update(self, graph: Graph) -> Node | None:
        """The node to use now, if there is one. Changes are announced."""
        node, log, what = self._find(graph), logging.getLogger("rtaec"), WANTED[self._role]
        if node is None:
            if not self._absent:
                log.warning("the %s %s has gone; waiting for it to return", what, self._in_use)
        elif node.name != self._in_use:
            log.info("the %s is now %s", what, node.name)
        elif self._absent:
            log.info("the %s %s is back", what, node.name)
        self._in_use, self._absent = self._in_use if node is None else node.name, node is None
        return node


class Wiring:
    """Links once, and then on a thread of its own whenever the graph changes."""

    def __init__(self, client: int, mic: Choice, speaker: Choice, picked: Sequence[int]) -> None:
        self._client, self._mic, self._speaker, self._picked = client, mic, speaker, picked
        self._made: set[Link] = set()
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._keep_linking, daemon=True)
        self._monitors: list[subprocess.Popen[bytes]] = []
        self.fault: str | None = None

    def start(self) -> None:
        # A dump is too dear to poll for days, and pw-dump's own monitor would report each of our dumps.
        for command in (["pw-link", "--monitor", "--input", "--output", "--links"], ["pw-metadata", "--monitor"]):
            self._monitors.append(start_tool(*command, stdout=subprocess.PIPE))
        self._link(Graph())
        self._thread.start()

    def _wanted(self, graph: Graph) -> set[Link]:
        sink, source = graph.named(SINK), graph.named(SOURCE)
        client = next((node for node in graph.nodes if node.id == self._client), None)
        if not (sink and source and client):
            self.fault = "the virtual devices have been removed"
            return set()
        played = list(sink.monitors.values())
        links = {(port, client.inputs[f"far_end_{n}"]) for n, port in enumerate(played, 1)}
        links |= {(client.outputs[f"out_{n}"], port) for n, port in enumerate(source.inputs.values(), 1)}
        if speaker := self._speaker.update(graph):
            ports = list(speaker.inputs.values())
            count = max(len(played), min(2, len(ports)))
            links |= {(played[n % len(played)], ports[n % len(ports)]) for n in range(count)}
        if mic := self._mic.update(graph):
            ports = list(mic.outputs.values())  # another microphone may have fewer channels than the first
            links |= {(ports[min(c, len(ports) - 1)], client.inputs[f"mic_{n}"]) for n, c in enumerate(self._picked, 1)}
        return links

    def _link(self, graph: Graph) -> None:
        """Links that the user has added are left alone."""
        wanted = self._wanted(graph)
        for link in (self._made - wanted) & graph.links.keys():
            run_tool("pw-link", "--disconnect", str(graph.links[link]))
        self._made = wanted
        for output, target in wanted - graph.links.keys():
            run_tool("pw-link", str(output), str(target))

    def _keep_linking(self) -> None:
        pipes, missed = [monitor.stdout.fileno() for monitor in self._monitors if monitor.stdout], 0
        while not self._stop.is_set() and self.fault is None:
            select.select(pipes, [], [], SETTLE_S if 0 < missed < QUICK_TRIES else LOOK_EVERY_S)
            if self._stop.wait(SETTLE_S):
                return
            ended = [pipe for pipe in select.select(pipes, [], [], 0)[0] if not os.read(pipe, 2**16)]
            pipes = [pipe for pipe in pipes if pipe not in ended]
            try:
                self._link(Graph())
                missed = 0
            except RtaecError as error:
                missed += 1
                if missed == QUICK_TRIES and not self._stop.is_set():
                    logging.getLogger("rtaec").warning("%s", error)

    def close(self) -> None:
        self._stop.set()
        for monitor in self._monitors:
            monitor.kill()
            monitor.wait()
