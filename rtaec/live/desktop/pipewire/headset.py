"""Keeping a Bluetooth headset's microphone switched on."""

import subprocess

from rtaec.live.desktop.pipewire.graph import Node, start_tool

# It must end with its target, or it would record from whichever microphone is the default then.
_PROPERTIES = "{ node.name=rtaec_headset node.dont-reconnect=true }"


class HeadsetKeeper:
    """From 0.5 on, WirePlumber always lists such a microphone, but it is silent outside the headset profile.

    That profile is chosen only while an ordinary stream records, which a JACK client is not. So one runs beside ours.
    """

    def __init__(self) -> None:
        self._recorder: subprocess.Popen[bytes] | None = None
        self._target: int | None = None

    def follow(self, mic: Node | None) -> None:
        target = mic.id if mic is not None and mic.on_demand else None
        has_ended = self._recorder is not None and self._recorder.poll() is not None
        if target == self._target and not has_ended:
            return
        self.close()
        self._target = target
        if mic is not None and mic.on_demand:
            self._recorder = start_tool("pw-record", "--target", mic.name, "--properties", _PROPERTIES, "-")

    def close(self) -> None:
        if self._recorder is not None:
            self._recorder.kill()
            self._recorder.wait()
        self._recorder = self._target = None
