"""rtaec devices"""

import argparse
from typing import Any

from rtaec.cli.options import add_command


def add_to(commands: Any) -> None:
    add_command(commands, "devices", "list the audio devices", run)


def run(_args: argparse.Namespace) -> None:
    from rtaec.live.devices import describe, list_devices, load_portaudio

    print(describe(list_devices(load_portaudio())))
