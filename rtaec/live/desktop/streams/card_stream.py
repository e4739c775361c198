"""A stream on a sound card that is named as for a plain run, beside those of the sound system."""

import atexit
import re
from typing import Any

import numpy as np

from rtaec.jit.foreign import CInt, CUlong, Pointer, frames_at
from rtaec.jit.kernels import callback
from rtaec.live.backend import Pulse
from rtaec.live.cards.callbacks import CONTINUE
from rtaec.live.cards.devices import Device, Direction
from rtaec.live.cards.formats import offer
from rtaec.live.cards.portaudio import cannot_open, open_stream, stream_fault
from rtaec.live.realtime.flows import SPEAKER, Flow, serve
from rtaec.live.realtime.join import PATIENCE_S
from rtaec.live.realtime.native import closes_in_time


@callback
def _on_data(captured: Pointer, output: Pointer, frames: CUlong, _time: Pointer, flags: CUlong, flow: Flow) -> CInt:
    count = int(np.int64(frames))
    serve(flow, frames_at(output if flow.role >= SPEAKER else captured, count, flow.channels), flags != 0)
    return CONTINUE


def card_of(device: Device) -> str:
    """The same for all ALSA devices of one card, such as the two ends of a loopback."""
    number = re.search(r"hw[:_](\d+)", device.name)
    return f"hw:{number[1]}" if number else device.name


class CardStream:
    def __init__(self, sd: Any, device: Device, direction: Direction, channels: int, buffer_s: float | None) -> None:
        """With that many `channels`, as far as the card has them."""
        self._sd, self._direction, self._offer = sd, direction, offer(sd, device, direction)
        self._buffer_s, self._stream = buffer_s or self._offer.buffer_s, None
        self.name, self.rate, self.patience_s = device.name, self._offer.rates[0], PATIENCE_S + self._buffer_s
        self.channels = self._offer.channels_for(min(channels, self._offer.channel_counts[-1]))

    def start(self, flow: Flow) -> None:
        form = self._direction, [self._offer], [self.channels], self.rate
        try:
            stream = self._stream = open_stream(self._sd, *form, _on_data, flow.address, self._buffer_s)
            stream.start()
        except self._sd.PortAudioError as error:
            raise cannot_open(self._sd, self.name, error) from error
        finally:
            self._pulse = Pulse(flow.calls, 0)

    def fault(self) -> str | None:
        return stream_fault(self._stream, self.name, self._pulse)

    def close(self) -> bool:
        if self._stream is None or (not self._pulse.stalled() and closes_in_time(self._stream.close)):
            return True
        atexit.unregister(self._sd._exit_handler)  # it would hang, or abort, in the same way
        return False
