"""Sound cards through PortAudio: one duplex stream if they share a clock, and else a stream for each."""

import atexit
import contextlib
import math
import numbers
import time
from collections.abc import Sequence
from typing import Any

from rtaec.config import LATENCY_RANGE_MS
from rtaec.errors import InputError
from rtaec.jit.kernels import Kernel
from rtaec.live.backend import Pulse
from rtaec.live.cards.alsa import periods_per_buffer
from rtaec.live.cards.callbacks import Streams, exchange, listen, play
from rtaec.live.cards.devices import DeviceName, choose_devices, describe, list_devices, load_portaudio
from rtaec.live.cards.formats import PERIOD_S, Offer, duplex_rate, offer
from rtaec.live.realtime.join import Join
from rtaec.live.realtime.native import closes_in_time
from rtaec.live.realtime.pipeline import FRAMES, PLAYED, Pipeline
from rtaec.live.realtime.playback import Playback, silent_playout
from rtaec.support.samples import pick_channels

ALIVE_S = 0.2  # within this time, a stream that still works has called back


def asked_buffer_s(latency_ms: float | None) -> float | None:
    low, high = LATENCY_RANGE_MS
    if latency_ms is not None and not (isinstance(latency_ms, numbers.Real) and low <= latency_ms <= high):
        raise InputError(f"latency_ms must be a number from {low} to {high}, not {latency_ms!r:.40}")
    return None if latency_ms is None else float(latency_ms) / 1000


def open_stream(
    sd: Any, kind: str, sides: Sequence[Offer], channels: Sequence[int], rate: int,
    function: Kernel, state_address: int, buffer_s: float,
) -> Any:  # fmt: skip
    period_s = min(PERIOD_S, buffer_s)
    periods = math.ceil(buffer_s / period_s) + 1  # one more is being worked on
    device, count, settings = (
        tuple(values) if kind == "duplex" else values[0]
        for values in ([side.device.index for side in sides], channels, [side.settings for side in sides])
    )
    with periods_per_buffer(periods) if sides[0].device.host_api == "ALSA" else contextlib.nullcontext():
        # This base class is sounddevice's documented way in for a callback that is not Python.
        return sd._StreamBase(
            kind, rate, round(period_s * rate), device, count, "float32", buffer_s, settings,
            callback=function.c_address(), userdata=sd._ffi.cast("void*", state_address),
        )  # fmt: skip


def cannot_open(sd: Any, name: str, error: Exception) -> InputError:
    return InputError(
        f"cannot open {name}: {error.args[0]}; if it is busy, stop the program that uses it, "
        f"or choose one of these:\n{describe(list_devices(sd))}"
    )


def stream_fault(stream: Any, name: str, pulse: Pulse) -> str | None:
    if not stream.active:
        return f"{name} has stopped"
    return f"{name} delivers no more audio" if pulse.stalled() else None


class PortAudio:
    """Plays `played` channels, none for a stream that only listens. With `loopback`, those inputs are the far end.

    The canceller runs at the microphone's rate.
    """

    monitors, captured, tapped = False, False, None

    def __init__(
        self,
        mic: DeviceName,
        speaker: DeviceName,
        played: int,
        mic_channels: Sequence[int] | None,
        loopback: Sequence[int] | None,
        latency_ms: float | None = None,
    ) -> None:
        asked_s = asked_buffer_s(latency_ms)
        sd = self._sd = load_portaudio(mic, speaker)
        mic_device, speaker_device = choose_devices(sd, mic, speaker, played > 0)
        self._mic = offer(sd, mic_device, "input")
        self._speaker = None if speaker_device is None else offer(sd, speaker_device, "output")
        first_free = next(number for number in range(1, 99) if number not in (loopback or ()))
        channels = [*(mic_channels or [first_free]), *(loopback or ())]
        self._picked = pick_channels(channels, self._mic.channel_counts[-1], mic_device.name)
        self.microphones = len(mic_channels or [1])
        self.loudspeakers = len(loopback or ()) or played or 1  # with neither, the far end is one silent channel
        self._buffer_s = asked_s or max(side.buffer_s for side in (self._mic, self._speaker) if side)
        self._period_s = min(PERIOD_S, self._buffer_s)
        common_rate = self._speaker and duplex_rate(self._mic, self._speaker)
        self.rate, self.name, self._duplex = common_rate or self._mic.rates[0], mic_device.name, bool(common_rate)
        self.playback, self._outputs = None, 0
        if self._speaker is not None:
            if played > (most := self._speaker.device.outputs):
                raise InputError(
                    f"{self._speaker.device.name} has {most} output(s), but the far end has {played} channels; "
                    "choose another device with --speaker, or mix the far end down"
                )
            rate, self._outputs = common_rate or self._speaker.rates[0], max(played, min(2, most))
            self.playback = Playback(self._speaker.device.name, played, rate, self._buffer_s)
        self._running: list[tuple[Any, str, Pulse]] = []  # each stream, and its device's name

    def silence_notice(self) -> None:
        return None

    def open(self, pipeline: Pipeline, block: int) -> None:
        mic, speaker, playback, join = self._mic, self._speaker, self.playback, None
        inputs, outputs = mic.channels_for(max(self._picked) + 1), self._outputs
        plans: list[tuple[Any, ...]] = [(FRAMES, "input", [mic], [inputs], self.rate, listen)]
        if self._duplex:
            plans = [(FRAMES, "duplex", [mic, speaker], [inputs, outputs], self.rate, exchange)]
        elif playback is not None:
            plans.insert(0, (PLAYED, "output", [speaker], [outputs], playback.rate, play))
            if len(self._picked) == self.microphones:
                period = round(self._period_s * playback.rate)
                join = Join(self.loudspeakers, playback.rate, self.rate, period, self._buffer_s)
        self._streams = Streams(
            pipeline, inputs, self._picked, outputs, playback.playout if playback else silent_playout(), join
        )
        try:
            for counter, kind, sides, counts, rate, function in plans:
                name, state = sides[0].device.name, self._streams.address
                stream = open_stream(self._sd, kind, sides, counts, rate, function, state, self._buffer_s)
                self._running.append((stream, name, Pulse(pipeline.counters, counter)))
            for stream, name, pulse in self._running:  # noqa: B007 (the error names the device)
                stream.start()
                pulse.restart()
        except self._sd.PortAudioError as error:
            raise cannot_open(self._sd, name, error) from error

    def fault(self) -> str | None:
        return next(filter(None, (stream_fault(*each) for each in self._running)), None)

    def close(self, dead: bool) -> bool:
        """False if a stream had to be left open, in which case the callbacks' state must stay alive."""
        streams = [stream for stream, _, _ in self._running]
        if dead:  # the other device, if there is one, is still released
            before = [pulse.count for _, _, pulse in self._running]
            time.sleep(ALIVE_S)
            streams = [stream for (stream, _, pulse), n in zip(self._running, before, strict=True) if pulse.count > n]
        if closes_in_time(lambda: [stream.close() for stream in streams]) and len(streams) == len(self._running):
            return True
        atexit.unregister(self._sd._exit_handler)  # it would hang, or abort, in the same way
        return False
