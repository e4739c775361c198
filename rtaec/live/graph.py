"""PipeWire's graph, through its own command-line tools."""

import dataclasses
import json
import subprocess
from collections.abc import Sequence
from typing import Any

from rtaec.errors import InputError, RtaecError

INSTALL = "on Debian or Ubuntu: sudo apt install pipewire wireplumber pipewire-jack"
TOOL_S = 5.0  # a tool that takes longer is talking to a dead server


@dataclasses.dataclass(frozen=True)
class Node:
    id: int
    name: str
    description: str
    kind: str  # media.class
    priority: int
    inputs: dict[str, int]  # audio ports by name, in channel order
    outputs: dict[str, int]
    monitors: dict[str, int]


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


class Graph:
    """A snapshot."""

    def __init__(self) -> None:
        dump, _ = json.JSONDecoder().raw_decode(run_tool("pw-dump").lstrip())  # changes may follow the first list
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
                ports_of(id_, "in", False), ports_of(id_, "out", False), ports_of(id_, "out", True),
            )
            for id_, kind, info, _ in objects
            if kind == "Node"
            for props in [info.get("props", {})]
        ]  # fmt: skip
        settings: list[Any] = [entry for *_, whole in objects for entry in whole.get("metadata") or ()]
        self.defaults = {s["key"]: s["value"].get("name") for s in settings if isinstance(s.get("value"), dict)}

    def named(self, name: str) -> Node | None:
        return next((node for node in self.nodes if node.name == name), None)

    def choose(self, name: str | None, role: str, excluded: Sequence[str]) -> Node:
        """The "source" or "sink" of that id, name or part of one; without a name, the default."""
        usable = [n for n in self.nodes if (n.outputs if role == "source" else n.inputs) and n.name not in excluded]
        devices = [node for node in usable if node.kind.startswith((f"Audio/{role.title()}", "Audio/Duplex"))]
        if name is None:
            preferred = self.defaults.get(f"default.audio.{role}")
            found = sorted(devices, key=lambda node: (node.name != preferred, -node.priority))[:1]
        else:
            found = [node for node in usable if name in (node.name, str(node.id))]
            found = found or [node for node in usable if name.lower() in f"{node.name} {node.description}".lower()]
        if len(found) == 1:
            return found[0]
        wanted = "microphone" if role == "source" else "loudspeaker"
        problem = f"no {wanted}" if name is None else f"{'several' if found else 'no'} {wanted}s that match {name!r}"
        listed = "\n".join(f"{node.id:4}  {node.name}  {node.description}" for node in found or usable) or "  (none)"
        raise InputError(f"PipeWire has {problem}, besides rtaec's own; there are:\n{listed}")
