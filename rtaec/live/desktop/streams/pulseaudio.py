"""PulseAudio's modules, through pactl: where they route audio, and the virtual microphone."""

import contextlib
import os
import re
import subprocess

from rtaec.errors import InputError, RtaecError
from rtaec.live.desktop.pipewire.graph import TOOL_S
from rtaec.live.desktop.setup import MONITOR, SOURCE

FEED = f"{SOURCE}_feed"  # PulseAudio's programs can play only into an output
_ARGUMENT = re.compile(r"""(\w+)=["']?([^\s"']+)""")


def _pactl(*words: str) -> str:
    try:
        return subprocess.run(
            ["pactl", *words], capture_output=True, encoding="utf-8", errors="replace", timeout=TOOL_S, check=True,
            env=os.environ | {"LC_ALL": "C"},
        ).stdout  # fmt: skip
    except FileNotFoundError as error:
        raise RtaecError("--virtual needs pactl; on Debian or Ubuntu: sudo apt install pulseaudio-utils") from error
    except subprocess.SubprocessError as error:
        detail = str(getattr(error, "stderr", None) or "no answer").strip()
        raise RtaecError(f"pactl failed ({detail}); check that PulseAudio is running for this user") from error


def _table(kind: str) -> list[list[str]]:
    return [line.split("\t") for line in _pactl("list", "short", kind).splitlines() if line[:1].isdigit()]


def _modules() -> list[tuple[str, str, dict[str, str]]]:
    """The number, name and arguments of each."""
    return [(row[0], row[1], dict(_ARGUMENT.findall(row[2]))) for row in _table("modules") if len(row) > 2]


def module_routes(default_output: str | None) -> list[tuple[str, str]]:
    """Pairs of devices, the first of which feeds the second. Without pactl, none are known."""
    routes = []
    with contextlib.suppress(RtaecError):
        for _, module, given in _modules():
            master = given.get("master", "")
            if module == "module-loopback":
                routes.append((given.get("source", ""), given.get("sink", default_output or "")))
            elif module.endswith("-source"):
                routes.append((master, given.get("source_name", f"{master}.remapped")))
            elif "sink_name" in given:
                behind = given.get("slaves") or given.get("sinks") or given.get("sink_master") or master
                routes += [(given["sink_name"], output) for output in behind.split(",")]
    return [route for route in routes if all(route)]


def remove_virtual_microphone() -> None:
    for number, _, given in reversed(_modules()):
        if given.get("sink_name") == FEED or given.get("source_name") == SOURCE:
            _pactl("unload-module", number)


def add_virtual_microphone(rate: int, channels: int) -> None:
    """Modules outlive a program that is killed, so any that nobody plays into are replaced."""
    feeds = {row[0] for row in _table("sinks") if row[1] == FEED}
    if any(row[1] in feeds for row in _table("sink-inputs")):
        raise InputError(f"{SOURCE} exists already; stop the other rtaec run --virtual first")
    remove_virtual_microphone()
    _pactl(
        "load-module", "module-null-sink", f"sink_name={FEED}", f"sink_properties=device.description={FEED}",
        f"rate={rate}", f"channels={channels}", "format=float32le",
    )  # fmt: skip
    _pactl(
        "load-module", "module-remap-source", f"master={FEED}{MONITOR}", f"source_name={SOURCE}",
        f"source_properties=device.description={SOURCE}", f"channels={channels}",
    )  # fmt: skip
