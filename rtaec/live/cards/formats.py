"""The rate, channels and buffer with which a PortAudio device is opened."""

import contextlib
import dataclasses
from typing import Any

from rtaec.errors import InputError
from rtaec.live.cards.alsa import native_formats
from rtaec.live.cards.devices import Device, Direction, describe, is_alias, list_devices

USUAL_RATES_HZ = (48000, 44100, 32000, 16000, 96000, 24000, 22050, 8000, 88200, 192000)  # in order of preference
RATES_TRIED = 2  # that work, per device: each trial opens it, which takes a USB card some time
PERIOD_S = 0.01  # a whole number of frames at all common rates, so that even a converting plug keeps exact time
BUFFER_S = 0.04  # by default: outlasts the 20 to 30 ms for which a busy computer holds up an ordinary thread
LONGEST_ADVISED_S = 0.2  # a device that advises a longer buffer is reporting nonsense, as JACK clients do


@dataclasses.dataclass(frozen=True)
class Offer:
    """What one direction of a device takes."""

    device: Device
    card: int | bytes | None  # behind an ALSA name, which may lead to another one in each direction
    rates: list[int]  # best first
    channel_counts: list[int]  # that come without mixing
    buffer_s: float  # by default
    settings: Any  # for its host API

    def channels_for(self, wanted: int) -> int:
        return min(count for count in self.channel_counts if count >= wanted)


def offer(sd: Any, device: Device, direction: Direction) -> Offer:
    # An ALSA plug claims 44100 Hz and 128 channels, whatever its card has.
    rates = list(dict.fromkeys([*(() if is_alias(device) else (device.rate,)), *USUAL_RATES_HZ, device.rate]))
    counts, card = list(range(1, device.channels(direction) + 1)), None
    behind_plug = device.host_api == "ALSA" and "hw:" not in device.name
    if behind_plug and (native := native_formats(device.name, direction == "input", rates)):
        rates, counts, card = native.rates or rates, native.channel_counts or counts, native.card
    # Without conversion, WASAPI takes only its mixer's rate, and may take only its mixer's channels.
    settings = sd.WasapiSettings(auto_convert=True) if "WASAPI" in device.host_api else None
    check, taken = getattr(sd, f"check_{direction}_settings"), []
    for rate in rates:
        with contextlib.suppress(sd.PortAudioError):
            check(device.index, 1, "float32", settings, rate)
            taken.append(rate)
        if len(taken) == RATES_TRIED:
            break
    if not taken:
        raise InputError(
            f"cannot open {device.name}: it is busy, or takes no usual rate or sample format; stop the program that "
            f"uses it, try plughw: in place of hw:, or choose one of these:\n{describe(list_devices(sd))}"
        )
    advised_s = sd.query_devices(device.index)[f"default_low_{direction}_latency"]
    buffer_s = advised_s if BUFFER_S < advised_s <= LONGEST_ADVISED_S else BUFFER_S
    return Offer(device, card, taken, counts, buffer_s, settings)


def duplex_rate(mic: Offer, speaker: Offer) -> int | None:
    """The rate of one stream for both, if they have a clock and a rate in common.

    Over two clocks, a duplex stream drops or pads a period whenever they have drifted one apart.
    """
    one_card = (mic.device, mic.card) == (speaker.device, speaker.card)
    one_clock = one_card or all("JACK" in side.device.host_api for side in (mic, speaker))
    return next((rate for rate in mic.rates if rate in speaker.rates), None) if one_clock else None
