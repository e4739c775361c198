"""The back end that takes what other programs play as the far end."""

import contextlib

from rtaec.errors import RtaecError
from rtaec.live.backend import Backend
from rtaec.live.cards.devices import is_alsa_name
from rtaec.live.desktop.choice import Listing, describe
from rtaec.live.desktop.pipewire.client import PipeWire, jack_library
from rtaec.live.desktop.pipewire.graph import Graph
from rtaec.live.desktop.setup import Setup
from rtaec.live.desktop.streams import miniaudio
from rtaec.live.desktop.streams.separate import SeparateStreams


def _pipewire_graph() -> Graph | None:
    """If rtaec can be its JACK client. A PipeWire without audio devices runs beside PulseAudio, for video."""
    with contextlib.suppress(RtaecError):
        if miniaudio.PLATFORM == "linux" and jack_library() is not None:
            graph = Graph()
            return graph if graph.devices("sink", ()) or graph.devices("source", ()) else None
    return None


def system_backend(setup: Setup) -> Backend:
    """One client of PipeWire gets the microphone and the far end in step, so that is preferred."""
    names_a_card = any(is_alsa_name(name) for name in (setup.mic, setup.speaker, setup.tapped, setup.send_to))
    return SeparateStreams(setup) if names_a_card or _pipewire_graph() is None else PipeWire(setup)


def describe_system_devices() -> str:
    listing: Listing | None = _pipewire_graph()
    if listing is None:
        with miniaudio.Context() as context:
            listing = context.endpoints()
    outputs, inputs = (describe(listing.devices(role, ())) for role in ("sink", "source"))
    return f"outputs of {listing.title}, for --system-audio:\n{outputs}\nand its inputs:\n{inputs}"
