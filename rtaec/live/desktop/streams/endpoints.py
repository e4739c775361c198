"""The devices of PulseAudio, Windows and macOS, as miniaudio lists them."""

import collections
import dataclasses
import re
import zlib
from collections.abc import Collection

from rtaec.live.desktop.choice import Listed, Listing, Role, reachable
from rtaec.live.desktop.setup import MONITOR
from rtaec.live.desktop.streams.pulseaudio import module_routes

TITLES = {"linux": "PulseAudio", "win32": "Windows", "darwin": "macOS"}
# Windows names a cable's two ends after its driver, at times with a number. Voicemeeter is a mixer, and no cable: its
# inputs and outputs have one driver, and only the user knows how they are routed.
_CABLE = re.compile(r"\((?:\d+- )?(VB-Audio (?!Voicemeeter)[^()]*)\)", re.IGNORECASE)

_TAG = re.compile(r" \[[0-9a-f]{4}\]$")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Endpoint(Listed):
    role: Role
    key: bytes  # an ma_device_id
    is_default: bool

    @property
    def identity(self) -> str:
        return self.key.rstrip(b"\0").hex()

    @property
    def tagged(self) -> str:
        """The name that it has while another device shares its plain one."""
        return f"{self.plain} [{zlib.crc32(self.identity.encode()) % 2**16:04x}]"

    @property
    def plain(self) -> str:
        return _TAG.sub("", self.name)

    @property
    def key_text(self) -> str:
        """PulseAudio's name, or Core Audio's UID."""
        return self.key.partition(b"\0")[0].decode(errors="replace")


def _told_apart(endpoints: list[Endpoint]) -> list[Endpoint]:
    """On Windows and macOS, two like devices can have one name."""
    counts = collections.Counter((each.role, each.name) for each in endpoints)
    return [
        dataclasses.replace(each, name=each.tagged) if counts[each.role, each.name] > 1 else each for each in endpoints
    ]


def _cable_of(name: str) -> str | None:
    found = _CABLE.search(name)
    return found[1] if found else None


class Endpoints(Listing[Endpoint]):
    def __init__(self, platform: str, endpoints: list[Endpoint]) -> None:
        self.title, self._platform, self._endpoints = TITLES[platform], platform, _told_apart(endpoints)

    def usable(self, role: Role, excluded: Collection[str]) -> list[Endpoint]:
        wanted = (each for each in self._endpoints if each.role == role)
        return [each for each in wanted if each.plain not in excluded and each.tagged not in excluded]

    def devices(self, role: Role, excluded: Collection[str]) -> list[Endpoint]:
        return [each for each in self.usable(role, excluded) if not each.name.endswith(MONITOR)]

    def default(self, role: Role) -> str | None:
        """On macOS, miniaudio also marks the input side of the default output."""
        marked = [each for each in self.usable(role, ()) if each.is_default]
        if role == "source" and len(marked) > 1:
            outputs = {each.key for each in self.usable("sink", ()) if each.is_default}
            marked = [each for each in marked if each.key not in outputs]
        return marked[0].name if marked else None

    def fed_by(self, output: str) -> set[str]:
        if self._platform == "linux":
            monitors = [(each.name, each.name + MONITOR) for each in self.usable("sink", ())]
            return reachable(output, monitors + module_routes(self.default("sink")))
        cable = _cable_of(output)
        return {output} | {each.name for each in self._endpoints if cable and _cable_of(each.name) == cable}
