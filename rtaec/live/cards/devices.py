"""PortAudio's devices, and the names by which users know them."""

import atexit
import dataclasses
import os
import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from rtaec.errors import InputError, RtaecError

Direction = Literal["input", "output"]
DeviceName = str | int | None

ALSA_CONFIG = "/usr/share/alsa/alsa.conf"
_CARD = re.compile(r"(?:plug)?hw:(\d+)(?:,(\d+))?")
_ALSA_NAME = re.compile(r"[a-z]\w*:[\w=,.-]+")


@dataclasses.dataclass(frozen=True)
class Device:
    index: int
    name: str
    host_api: str
    inputs: int
    outputs: int
    rate: int

    def channels(self, direction: Direction) -> int:
        return self.inputs if direction == "input" else self.outputs


def _alias(name: str) -> str:
    return "rtaec_" + re.sub(r"\W", "_", name)


def is_alias(device: Device) -> bool:
    return device.name.startswith(_alias(""))


def is_alsa_name(name: DeviceName) -> bool:
    return isinstance(name, str) and bool(_ALSA_NAME.fullmatch(name))


def _needs_alias(name: DeviceName) -> bool:
    """PortAudio lists hw:N,M itself. Any other ALSA name must be declared before it looks for devices."""
    return is_alsa_name(name) and not re.fullmatch(r"hw:[\d,]+", str(name))


def load_portaudio(*names: DeviceName) -> Any:
    """Import sounddevice, which fixes the list of devices, so that it includes the ALSA `names`."""
    lines = [
        f'pcm.{_alias(str(name))} {{ type plug slave.pcm "{name}" }}\n' for name in set(names) if _needs_alias(name)
    ]
    try:
        if lines and sys.platform == "linux" and "sounddevice" not in sys.modules:
            descriptor, path = tempfile.mkstemp(".conf", "rtaec-")
            with os.fdopen(descriptor, "w") as file:
                file.writelines(lines)
            _declared.append(Path(path))
            os.environ["ALSA_CONFIG_PATH"] = f"{os.environ.get('ALSA_CONFIG_PATH', ALSA_CONFIG)}:{path}"
        import sounddevice
    except Exception as error:  # OSError without the library, PortAudioError if it cannot start
        raise RtaecError(
            f"live audio needs PortAudio ({error}); on Debian or Ubuntu: sudo apt install libportaudio2"
        ) from error
    return sounddevice


_declared: list[Path] = []  # ALSA reads these files again whenever a device is opened


@atexit.register
def remove_declarations() -> None:
    while _declared:
        _declared.pop().unlink(missing_ok=True)


def list_devices(sd: Any) -> list[Device]:
    return [
        Device(
            entry["index"], entry["name"], sd.query_hostapis(entry["hostapi"])["name"],
            entry["max_input_channels"], entry["max_output_channels"], round(entry["default_samplerate"]),
        )
        for entry in sd.query_devices()
    ]  # fmt: skip


def describe(devices: Sequence[Device]) -> str:
    lines = (f"{d.index:3}  {d.name}  [{d.host_api}; {d.inputs} in, {d.outputs} out, {d.rate} Hz]" for d in devices)
    return "\n".join(lines) or "  (no audio devices)"


def match_device(devices: Sequence[Device], name: str | int, direction: Direction) -> Device:
    text, usable = str(name).strip(), [device for device in devices if device.channels(direction)]
    found = [device for device in usable if device.name in (text, _alias(text))]
    if text.isdecimal():
        found = [device for device in usable if device.index == int(text)]
    elif not found and (card := _CARD.fullmatch(text)):
        found = [device for device in usable if f"(hw:{card[1]},{card[2] or 0})" in device.name]
    elif not found and text:
        found = [device for device in usable if text.lower() in f"{device.name}, {device.host_api}".lower()]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"several {direction} devices match {text!r}; give the number of one:\n{describe(found)}")
    raise InputError(
        f"there is no {direction} device {text!r}, or another program keeps it busy; "
        f"choose one of these:\n{describe(devices)}"
    )


def _default(sd: Any, devices: Sequence[Device], direction: Direction, host_api: str | None) -> Device:
    index = sd.default.device[direction == "output"]
    for api in sd.query_hostapis():
        if api["name"] == host_api:
            index = api[f"default_{direction}_device"]
    if not isinstance(index, int) or index < 0:
        raise InputError(f"there is no default {direction} device; name one of these:\n{describe(devices)}")
    return devices[index]


def choose_devices(sd: Any, mic: DeviceName, speaker: DeviceName, plays: bool) -> tuple[Device, Device | None]:
    """Without a `speaker`, the microphone's own device plays if it can, and else the default one."""
    devices = list_devices(sd)
    heard = _default(sd, devices, "input", None) if mic is None else match_device(devices, mic, "input")
    if not plays:
        return heard, None
    if speaker is None:
        return heard, heard if heard.outputs else _default(sd, devices, "output", heard.host_api)
    return heard, match_device(devices, speaker, "output")
