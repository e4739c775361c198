"""Finding a stream for each of a set-up's devices, where no one graph holds them all."""

import contextlib
import dataclasses
import functools
from typing import Any

from rtaec.errors import InputError
from rtaec.live.cards.devices import (
    Device,
    Direction,
    choose_devices,
    is_alsa_name,
    list_devices,
    load_portaudio,
    match_device,
)
from rtaec.live.cards.formats import BUFFER_S
from rtaec.live.cards.portaudio import asked_buffer_s
from rtaec.live.desktop.choice import Choice, Role
from rtaec.live.desktop.setup import MONITOR, SINK, SOURCE, STEREO, Setup, choose_tap, refuse_loops, refuse_own_voice
from rtaec.live.desktop.streams import miniaudio
from rtaec.live.desktop.streams.card_stream import CardStream, card_of
from rtaec.live.desktop.streams.endpoint_stream import EndpointStream
from rtaec.live.desktop.streams.endpoints import Endpoint, Endpoints
from rtaec.live.desktop.streams.miniaudio import Context
from rtaec.live.desktop.streams.process_tap import ProcessTap
from rtaec.live.desktop.streams.pulseaudio import FEED
from rtaec.live.realtime.flows import Stream

CAPTURE_BUFFER_S = 0.5  # that the sound system keeps for a late callback; unlike an output's, it adds no latency
OWN = (SINK, SINK + MONITOR, SOURCE, FEED, FEED + MONITOR)


def is_card(name: str | None) -> bool:
    """An ALSA name, or a number from `rtaec devices`."""
    return miniaudio.PLATFORM == "linux" and name is not None and (name.isdecimal() or is_alsa_name(name))


def _without_numbers(setup: Setup) -> Setup:
    """On Windows and macOS, the numbers from `rtaec devices` stand for the system's own devices."""
    sides: dict[str, Any] = {"mic": "input", "speaker": "output", "send_to": "output", "system_audio": None}
    for field, direction in sides.items():
        if isinstance(number := getattr(setup, field), str) and number.isdecimal():
            devices = list_devices(load_portaudio())
            is_input = any(each.inputs for each in devices if each.index == int(number))
            name: Any = match_device(devices, number, direction or ("input" if is_input else "output")).name
            setup = dataclasses.replace(setup, **{field: name})
    return setup


class ChosenStreams:
    """The sound system is asked only for devices that are not named as cards, so cards alone need no server."""

    def __init__(self, setup: Setup) -> None:
        setup = self._setup = setup if miniaudio.PLATFORM == "linux" else _without_numbers(setup)
        self._asked_s = asked_buffer_s(setup.latency_ms)
        self.buffer_s = max(self._asked_s or BUFFER_S, miniaudio.least_buffer_s())
        self._cards: dict[Stream, str] = {}
        with contextlib.ExitStack() as self._held:
            self.tap = self._tap()
            self.mic = self._mic()
            self.speaker = self._speaker()
            self.cable = None if setup.send_to is None else self._output(setup.send_to, "output")
            self._keep_the_voice_out()

    @functools.cached_property
    def _context(self) -> Context:
        return self._held.enter_context(Context())

    @functools.cached_property
    def _listing(self) -> Endpoints:
        return self._context.endpoints()

    @functools.cached_property
    def _sd(self) -> Any:
        setup = self._setup
        return load_portaudio(*filter(is_card, (setup.mic, setup.speaker, setup.tapped, setup.send_to)))

    def _card(self, device: Device | str | None, direction: Direction, channels: int) -> Stream:
        device = device if isinstance(device, Device) else match_device(list_devices(self._sd), str(device), direction)
        stream = CardStream(self._sd, device, direction, channels, self._asked_s)
        self._cards[stream] = card_of(device)
        return stream

    def _choice(self, name: str | None, role: Role, what: str | None = None) -> Choice[Endpoint]:
        return Choice(self._listing, name, role, OWN, what)

    def _output(self, name: str | None, what: str | None = None) -> Stream:
        if is_card(name):
            return self._card(name, "output", max(STEREO, self._setup.played))
        stream = EndpointStream(self._context, self._choice(name, "sink", what), self.buffer_s)
        stream.channels = max(STEREO, self._setup.played)
        return stream

    def _tap(self) -> Stream:
        channels, name = self._setup.loudspeakers or STEREO, self._setup.tapped
        if is_card(name) and self._setup.system_audio is True:
            raise InputError(f"{name} is a card, whose output cannot be tapped; give the sound server's name for it")
        if is_card(name):
            return self._card(name, "input", channels)
        choice = choose_tap(self._listing, self._setup, OWN)
        stream: EndpointStream
        if choice.role == "source" or miniaudio.PLATFORM == "linux":
            stream = EndpointStream(self._context, choice, CAPTURE_BUFFER_S)
        elif miniaudio.PLATFORM == "win32":
            stream = EndpointStream(self._context, choice, self.buffer_s, pauses=True)
        else:
            stream = ProcessTap(self._context, choice, self._setup.played > 0)
        stream.channels = channels
        return stream

    @property
    def _taps_output(self) -> bool:
        return isinstance(self.tap, EndpointStream) and self.tap.choice.role == "sink"

    def _mic(self) -> Stream:
        name = self._setup.mic
        if is_card(name):
            return self._card(name, "input", max(self._setup.mic_channels or [1]))
        default = self._listing.default("source") or ""
        if name is None and default.endswith(MONITOR) and default not in (self.tap.name + MONITOR, *OWN):
            name = default  # a monitor is the microphone if the user has made it so, but never stands in for one
        return EndpointStream(self._context, self._choice(name, "source"), CAPTURE_BUFFER_S)

    def _speaker(self) -> Stream | None:
        setup = self._setup
        if self._taps_output:
            # WASAPI's loopback pauses while no program plays. Silence of our own keeps it running, and in step.
            wanted = setup.played or miniaudio.PLATFORM == "win32"
            return self._output(setup.tapped and setup.tapped.removesuffix(MONITOR)) if wanted else None
        if setup.played and setup.speaker is None and is_card(setup.mic) and is_card(setup.tapped):
            return self._card(choose_devices(self._sd, setup.mic, None, True)[1], "output", max(STEREO, setup.played))
        return self._output(setup.speaker) if setup.played else None

    def _keep_the_voice_out(self) -> None:
        """Refuse what would bring it back now, and never follow a default that would."""
        avoided, mic, tap = set[str](), self.mic.name, self.tap.name
        if not self._taps_output:
            refuse_own_voice(mic, tap)
            if isinstance(self.mic, EndpointStream):
                self.mic.choice.excluded.add(tap)
        if self.cable is not None and self.cable in self._cards:
            fed = {stream.name for stream, card in self._cards.items() if card == self._cards[self.cable]}
            refuse_loops(self.cable.name, fed, mic, tap, None)
        elif self.cable is not None:
            avoided = self._listing.fed_by(self.cable.name)
            loudspeaker = None if self._taps_output else self._listing.default("sink")
            refuse_loops(self.cable.name, avoided, mic, tap, loudspeaker)
        for stream in (self.mic, self.tap, self.speaker):
            if isinstance(stream, EndpointStream):
                stream.choice.excluded |= avoided

    def virtual_microphone(self, channels: int) -> Stream:
        """The stream that feeds it, once it exists."""
        with Context() as context:
            stream = EndpointStream(context, Choice(context.endpoints(), FEED, "sink", (), "output"), self.buffer_s)
        stream.channels = channels
        return stream
