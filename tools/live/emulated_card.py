"""ALSA cards that need no hardware, each with its own clock, in a room of three echoes. See emulated_card.c."""

import dataclasses
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path

INSTALL = "sudo apt install gcc libasound2-dev libportaudio2"
FIRST = 40  # the first card's number; ALSA has at most 32 real ones


@dataclasses.dataclass(frozen=True)
class Card:
    """Input 1 hears output 1 of whichever card plays. Any other input N is constant at N * 1000 / 32768."""

    inputs: int = 0
    outputs: int = 0
    input_rate: int = 48000
    output_rate: int = 48000
    ppm: float = 0  # by which its crystal is fast
    stall_ms: float = 0  # for which the whole program is held up, once; for a card that records
    stall_at_s: float = 0
    unplugged_at_s: float = 1e9


def build(folder: Path) -> Path:
    """The plugin must stay loaded between streams, since it holds the time."""
    source, plugin = Path(__file__).with_suffix(".c"), folder / "emulated_card.so"
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", "-Wl,-z,nodelete", "-o", plugin, source, "-lasound", "-lm"], check=True
    )
    return plugin


def environment(home: Path, plugin: Path, cards: Sequence[Card], speed: float = 4) -> dict[str, str]:
    """In which the cards are hw:40, hw:41 and so on, also as plughw, and run at up to `speed` times real time.

    The device `default` records from the first and plays on the last, as many set it up on a Raspberry Pi.
    """
    lines = [f'pcm_type.emulated {{ lib "{plugin}" }}']
    for name, kind in (("hw", "empty"), ("plughw", "plug")):
        slave = "slave.pcm { @func concat strings [ card_ $N ] }"
        lines.append(f"pcm.!{name} {{ @args [ N ] @args.N {{ type string }} type {kind} {slave} }}")
    for number, card in enumerate(cards, FIRST):
        keys = " ".join(f"{key} {value:f}" for key, value in dataclasses.asdict(card).items())
        lines.append(f"pcm.card_{number} {{ type emulated speed {speed} {keys} }}")
        # PortAudio lists the second name, and ALSA reads what follows its colon as arguments of the first.
        arguments = "@args [ X Y ] @args.X { type string } @args.Y { type string }"
        lines.append(f'pcm."Emulated {number}" {{ {arguments} type empty slave.pcm card_{number} }}')
        lines.append(f'pcm."Emulated {number}: - (hw:{number},0)" {{ type null }}')
    lines.append(f'pcm.!default {{ type asym capture.pcm "plughw:{FIRST}" playback.pcm "plughw:{number}" }}')
    (home / ".asoundrc").write_text("\n".join(lines) + "\n")
    private = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"), str(home))
    no_servers = {"PULSE_SERVER": f"unix:{home}/none", "JACK_DEFAULT_SERVER": "none", "JACK_NO_START_SERVER": "1"}
    return os.environ | private | no_servers
