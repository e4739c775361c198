"""The devices of PulseAudio, Windows and macOS, as miniaudio lists them."""

import dataclasses
import re
from collections.abc import Collection

from rtaec.live.desktop.choice import Listed, Listing, Role, reachable
from rtaec.live.desktop.setup import MONITOR
from rtaec.live.desktop.streams.pulseaudio import module_routes

TITLES = {"linux": "PulseAudio", "win32": "Windows", "darwin": "macOS"}
_DRIVER = re.compile(r"\((VB-Audio [^()]*)\)$")  # Windows names a cable's two ends after its driver


@dataclasses.dataclass(frozen=True, kw_only=True)
class Endpoint(Listed):
    role: Role
    key: bytes  # an ma_device_id
    is_default: bool

    @property
    def key_text(self) -> str:
        """PulseAudio's name, or Core Audio's UID."""
        return self.key.partition(b"\0")[0].decode(errors="replace")


class Endpoints(Listing[Endpoint]):
    def __init__(self, platform: str, endpoints: list[Endpoint]) -> None:
        self.title, self._platform, self._endpoints = TITLES[platform], platform, endpoints

    def usable(self, role: Role, excluded: Collection[str]) -> list[Endpoint]:
        return [each for each in self._endpoints if each.role == role and each.name not in excluded]

    def devices(self, role: Role, excluded: Collection[str]) -> list[Endpoint]:
        return [each for each in self.usable(role, excluded) if not each.name.endswith(MONITOR)]

    def default(self, role: Role) -> str | None:
        return next((each.name for each in self.usable(role, ()) if each.is_default), None)

    def fed_by(self, output: str) -> set[str]:
        if self._platform == "linux":
            monitors = [(each.name, each.name + MONITOR) for each in self.usable("sink", ())]
            return reachable(output, monitors + module_routes(self.default("sink")))
        driver = _DRIVER.search(output)
        return {output} | {each.name for each in self._endpoints if driver and driver[0] in each.name}
