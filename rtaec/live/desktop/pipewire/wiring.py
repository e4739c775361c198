"""Keeping PipeWire's links as they are wanted, while devices come and go."""

import logging
import os
import select
import subprocess
import threading
from collections.abc import Callable

from rtaec.errors import RtaecError
from rtaec.live.desktop.pipewire.graph import Graph, Link, run_tool, start_tool

SETTLE_S = 0.05  # a device's ports appear one by one
LOOK_EVERY_S = 5.0  # without news as well: the monitors miss a restart of the session manager
QUICK_TRIES = 3  # before a failure is reported; the tools also fail when a device vanishes under them


class Wiring:
    """Links once, and then on a thread of its own whenever the graph changes.

    `wanted` gives None once rtaec's own nodes have gone.
    """

    def __init__(self, wanted: Callable[[Graph], set[Link] | None]) -> None:
        self._wanted = wanted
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

    def _link(self, graph: Graph) -> None:
        """Links that the user has added are left alone."""
        if (wanted := self._wanted(graph)) is None:
            self.fault, wanted = "rtaec's nodes have been removed from PipeWire", set()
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
