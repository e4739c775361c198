"""PipeWire's graph, through its own command-line tools."""

import contextlib
import dataclasses
import json
import subprocess
from collections.abc import Collection
from typing import Any

from rtaec.errors import RtaecError
from rtaec.live.desktop.choice import Listed, Listing, Role, reachable

INSTALL = "on Debian or Ubuntu: sudo apt install pipewire wireplumber pipewire-jack"
TOOL_S = 5.0  # a tool that takes longer is talking to a dead server
USUAL_RATE_HZ = 48000  # of a graph whose settings do not say

Link = tuple[int, int]  # the ids of an output and an input port


@dataclasses.dataclass(frozen=True, kw_only=True)
class Node(Listed):
    kind: str  # media.class
    process: int  # the id of the one that made it
    group: str  # shared by the two ends of a filter or a loopback
    on_demand: bool  # a Bluetooth microphone that is silent until the headset changes its profile
    inputs: dict[str, int]  # audio ports by name, in channel order
    outputs: dict[str, int]
    monitors: dict[str, int]


def run_tool(*command: str) -> str:
    try:
        return subprocess.run(
            command, capture_output=True, encoding="utf-8", errors="replace", timeout=TOOL_S, check=True
        ).stdout
    except FileNotFoundError as error:
        raise RtaecError(f"this needs PipeWire's {command[0]}; {INSTALL}") from error
    except subprocess.SubprocessError as error:
        detail = str(getattr(error, "stderr", None) or "no answer").strip()
        raise RtaecError(f"{command[0]} failed ({detail}); check that PipeWire is running for this user") from error


def _dump() -> list[Any]:
    """Removals that happen meanwhile come as lists of their own, before or after the whole one."""
    text, lists = run_tool("pw-dump").lstrip(), []
    with contextlib.suppress(json.JSONDecodeError):
        while text:
            found, end = json.JSONDecoder().raw_decode(text)
            lists.append(found)
            text = text[end:].lstrip()
    if not lists:
        raise RtaecError("pw-dump gave no list; check that PipeWire is running for this user")
    return list(max(lists, key=len))


def start_tool(*command: str, **streams: Any) -> subprocess.Popen[bytes]:
    """It lives no longer than the calling thread, even if that is killed, and Ctrl-C does not reach it."""
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL) | streams
    try:
        return subprocess.Popen(["setpriv", "--pdeathsig", "TERM", *command], start_new_session=True, **streams)
    except OSError as error:
        raise RtaecError(f"this needs setpriv (util-linux) and {command[0]}; {INSTALL}") from error


class Graph(Listing[Node]):
    title = "PipeWire"

    def __init__(self) -> None:
        dump = _dump()
        objects = [(o["id"], o["type"].rpartition(":")[2], o.get("info") or {}, o) for o in dump if "type" in o]
        ports = sorted(
            ((info["props"], id_) for id_, kind, info, _ in objects if kind == "Port" and "props" in info),
            key=lambda port: port[0].get("port.id", 0),
        )

        def ports_of(node: int, direction: str, monitor: bool) -> dict[str, int]:
            return {
                props["port.name"]: id_
                for props, id_ in ports
                if (props.get("node.id"), props.get("port.direction")) == (node, direction)
                and props["port.name"].startswith("monitor") == monitor
                and "audio" in props.get("format.dsp", "")
            }

        clients = {id_: info.get("props", {}) for id_, kind, info, _ in objects if kind == "Client"}
        self.nodes = [
            Node(
                id=id_, name=str(props.get("node.name", "")), description=str(props.get("node.description", "")),
                kind=props.get("media.class", ""), priority=int(props.get("priority.session", 0)),
                address=str(props.get("api.bluez5.address", "")), group=str(props.get("node.link-group", "")),
                process=int(clients.get(props.get("client.id"), {}).get("application.process.id", 0)),
                on_demand=props.get("bluez5.loopback") in (True, "true"),
                inputs=ports_of(id_, "in", False), outputs=ports_of(id_, "out", False),
                monitors=ports_of(id_, "out", True),
            )
            for id_, kind, info, _ in objects
            if kind == "Node"
            for props in [info.get("props", {})]
        ]  # fmt: skip
        self.links: dict[Link, int] = {
            (info["output-port-id"], info["input-port-id"]): id_
            for id_, kind, info, _ in objects
            if kind == "Link" and info
        }
        self._settings = {s["key"]: s.get("value") for *_, whole in objects for s in whole.get("metadata") or ()}

    @property
    def rate(self) -> int:
        return int(self._settings.get("clock.force-rate") or self._settings.get("clock.rate") or USUAL_RATE_HZ)

    def default(self, role: Role) -> str | None:
        value = self._settings.get(f"default.audio.{role}")
        return value.get("name") if isinstance(value, dict) else None

    def named(self, name: str) -> Node | None:
        return next((node for node in self.nodes if node.name == name), None)

    def usable(self, role: Role, excluded: Collection[str]) -> list[Node]:
        """Devices, and programs too."""
        return [n for n in self.nodes if (n.outputs if role == "source" else n.inputs) and n.name not in excluded]

    def devices(self, role: Role, excluded: Collection[str]) -> list[Node]:
        return [n for n in self.usable(role, excluded) if n.kind.startswith((f"Audio/{role.title()}", "Audio/Duplex"))]

    def fed_by(self, output: str) -> set[str]:
        owner = {
            port: str(node.id)
            for node in self.nodes
            for ports in (node.inputs, node.outputs, node.monitors)
            for port in ports.values()
        }
        edges = [(owner[source], owner[target]) for source, target in self.links if {source, target} <= owner.keys()]
        edges += [(str(a.id), str(b.id)) for a in self.nodes for b in self.nodes if a.group and a.group == b.group]
        edges += [(output, str(node.id)) for node in self.nodes if node.name == output]
        found = reachable(output, edges)
        return {node.name for node in self.nodes if str(node.id) in found}
