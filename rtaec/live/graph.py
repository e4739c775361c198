"""PipeWire's graph, through its own command-line tools."""

import contextlib
import dataclasses
import json
import subprocess
from collections.abc import Sequence
from typing import Any, Literal

from rtaec.errors import InputError, RtaecError

INSTALL = "on Debian or Ubuntu: sudo apt install pipewire wireplumber pipewire-jack"
TOOL_S = 5.0  # a tool that takes longer is talking to a dead server
USUAL_RATE_HZ = 48000  # of a graph whose settings do not say

Role = Literal["source", "sink"]
Link = tuple[int, int]  # the ids of an output and an input port
WANTED = {"source": "microphone", "sink": "loudspeaker"}


@dataclasses.dataclass(frozen=True)
class Node:
    id: int
    name: str
    description: str
    kind: str  # media.class
    priority: int
    address: str  # of a Bluetooth device
    inputs: dict[str, int]  # audio ports by name, in channel order
    outputs: dict[str, int]
    monitors: dict[str, int]

    def matches(self, part: str) -> bool:
        return part.lower() in f"{self.name} {self.description}".lower()


def run_tool(*command: str) -> str:
    try:
        return subprocess.run(
            command, capture_output=True, encoding="utf-8", errors="replace", timeout=TOOL_S, check=True
        ).stdout
    except FileNotFoundError as error:
        raise RtaecError(f"--virtual needs PipeWire's {command[0]}; {INSTALL}") from error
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
        raise RtaecError(f"--virtual needs setpriv (util-linux) and {command[0]}; {INSTALL}") from error


class Graph:
    """A snapshot."""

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

        self.nodes = [
            Node(
                id_, str(props.get("node.name", "")), str(props.get("node.description", "")),
                props.get("media.class", ""), int(props.get("priority.session", 0)),
                str(props.get("api.bluez5.address", "")),
                ports_of(id_, "in", False), ports_of(id_, "out", False), ports_of(id_, "out", True),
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

    def usable(self, role: Role, excluded: Sequence[str]) -> list[Node]:
        """Devices, and programs too."""
        return [n for n in self.nodes if (n.outputs if role == "source" else n.inputs) and n.name not in excluded]

    def devices(self, role: Role, excluded: Sequence[str]) -> list[Node]:
        return [n for n in self.usable(role, excluded) if n.kind.startswith((f"Audio/{role.title()}", "Audio/Duplex"))]

    def choose(self, name: str | None, role: Role, excluded: Sequence[str]) -> Node:
        """The node of that id, name or part of one; without a name, the default."""
        usable = self.usable(role, excluded)
        if name is None:
            found = sorted(self.devices(role, excluded), key=lambda n: (n.name != self.default(role), -n.priority))[:1]
        else:
            found = [node for node in usable if name in (node.name, str(node.id))]
            found = found or [node for node in usable if node.matches(name)]
        if len(found) == 1:
            return found[0]
        wanted = WANTED[role]
        problem = f"no {wanted}" if name is None else f"{'several' if found else 'no'} {wanted}s that match {name!r}"
        listed = "\n".join(f"{node.id:4}  {node.name}  {node.description}" for node in found or usable) or "  (none)"
        raise InputError(f"PipeWire has {problem}, besides rtaec's own; there are:\n{listed}")
