"""rtaec devices, and the devices that the options of `run` and `check` name."""

import argparse
import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rtaec.cli.options import add_command
from rtaec.errors import InputError, RtaecError

if TYPE_CHECKING:
    from rtaec.live.backend import Backend


def add_to(commands: Any) -> None:
    add_command(commands, "devices", "list the audio devices", run)


def run(_args: argparse.Namespace) -> None:
    from rtaec.live.cards.devices import describe, list_devices, load_portaudio
    from rtaec.live.desktop.system_audio import describe_system_devices

    try:
        print(describe(list_devices(load_portaudio())))
    finally:  # system audio needs no PortAudio
        with contextlib.suppress(RtaecError):
            print(f"\n{describe_system_devices()}")


def refuse_foreign_options(args: argparse.Namespace) -> None:
    mode, foreign = "a plain run", ["loudspeakers", "microphones"]
    if args.jack:
        mode = "--jack"
        foreign = ["far_end", "far_end_channels", "mic", "speaker", "mic_channels", "latency_ms", "system_audio"]
    elif args.system_audio or args.virtual:
        mode = "--system-audio" if args.system_audio else "--virtual"
        foreign = ["far_end", "far_end_channels", "microphones"]
    for name in foreign:
        if getattr(args, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to {mode}; leave it out")


def open_backend(args: argparse.Namespace, played: int, loopback: Sequence[int] | None) -> "Backend":
    """One that plays so many channels."""
    from rtaec.live.cards.portaudio import PortAudio
    from rtaec.live.desktop.pipewire.client import PipeWire
    from rtaec.live.desktop.setup import Setup
    from rtaec.live.desktop.system_audio import system_backend
    from rtaec.live.jack import Jack

    if args.jack:
        return Jack(args.microphones or 1, args.loudspeakers or 2)
    if not (args.system_audio or args.virtual):
        return PortAudio(args.mic, args.speaker, played, args.mic_channels, loopback, args.latency_ms)
    setup = Setup(
        mic=args.mic, speaker=args.speaker, system_audio=args.system_audio, send_to=args.send_to, virtual=args.virtual,
        mic_channels=args.mic_channels, loudspeakers=args.loudspeakers, played=played, latency_ms=args.latency_ms,
    )  # fmt: skip
    return system_backend(setup) if args.system_audio else PipeWire(setup)
