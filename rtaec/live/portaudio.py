"""One duplex PortAudio stream, with a compiled callback that only moves samples."""

import atexit
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtaec.dsp.maths.vectors import clear
from rtaec.errors import InputError
from rtaec.jit.atomics import acquire, release
from rtaec.jit.foreign import CInt, CUlong, Pointer, frames_at
from rtaec.jit.kernels import callback
from rtaec.jit.state import Indices, Matrix, State, zeros
from rtaec.live.devices import DeviceName, choose_devices, choose_rate, describe, list_devices, load_portaudio
from rtaec.live.native import closes_in_time
from rtaec.live.pipeline import DROPOUTS, PIECE, PLAY_FROM, Pipeline, copy_columns, hand_over
from rtaec.live.ring import Ring, discard_before, get
from rtaec.samples import pick_channels

PLAYBACK_S = 30.0  # audio that can wait to be played; Python may stall for as long as is queued


class Duplex(State):
    pipeline: Pipeline
    playback: Ring
    played: Matrix  # scratch
    picked: Indices  # input channels: the microphones, then any loopback
    inputs: int  # channels of the stream
    outputs: int


@callback
def _exchange(
    heard_at: Pointer, played_at: Pointer, frames: CUlong, _time: Pointer, flags: CUlong, duplex: Duplex
) -> CInt:
    count = int(np.int64(frames))
    pipeline, picked = duplex.pipeline, duplex.picked
    heard = frames_at(heard_at, count, duplex.inputs)
    output = frames_at(played_at, count, duplex.outputs)
    if flags:
        release(pipeline.counters, DROPOUTS, pipeline.counters[DROPOUTS] + 1)
    discard_before(duplex.playback, acquire(pipeline.counters, PLAY_FROM))
    for start in range(0, count, PIECE):
        piece, rows = heard[start : start + PIECE], pipeline.rows
        for column in range(len(picked)):
            copy_columns(piece, picked[column], rows, column, 1)
        if duplex.outputs:
            played, loudspeakers = duplex.played[: len(piece)], duplex.played.shape[1]
            clear(played[get(duplex.playback, played) :])
            for column in range(duplex.outputs):  # a mono far end goes to both sides
                copy_columns(played, min(column, loudspeakers - 1), output[start:], column, 1)
            if len(picked) < rows.shape[1]:
                copy_columns(played, 0, rows, len(picked), loudspeakers)
        hand_over(pipeline, len(piece))
    return 0


class PortAudio:
    """Plays `played` channels, none for a stream that only listens. With `loopback`, those inputs are the far end."""

    monitors = False

    def __init__(
        self,
        mic: DeviceName,
        speaker: DeviceName,
        played: int,
        mic_channels: Sequence[int] | None,
        loopback: Sequence[int] | None,
    ) -> None:
        sd = self._sd = load_portaudio(mic, speaker)
        self.mic, self.speaker = choose_devices(sd, mic, speaker, played > 0)
        if self.speaker is not None and played > self.speaker.outputs:
            raise InputError(
                f"{self.speaker.name} has {self.speaker.outputs} output(s), but the far end has {played} channels; "
                "choose another device with --speaker, or mix the far end down"
            )
        first_free = next(number for number in range(1, 99) if number not in (loopback or ()))
        numbers = [*(mic_channels or [first_free]), *(loopback or ())]
        self.picked = pick_channels(numbers, self.mic.inputs, self.mic.name)
        self.microphones, self.loudspeakers = len(mic_channels or [1]), len(loopback or ()) or played
        self.outputs = 0 if self.speaker is None else max(played, min(2, self.speaker.outputs))
        self.rate, self.name = choose_rate(sd, self.mic, self.speaker), self.mic.name
        self.playback = Ring(round(PLAYBACK_S * self.rate), played) if played else None
        self._stream: Any = None

    def open(self, pipeline: Pipeline, block: int) -> None:
        duplex = self._duplex = Duplex()
        duplex.pipeline, duplex.playback = pipeline, self.playback or Ring(1, 1)
        duplex.played, duplex.picked = (
            zeros(PIECE, duplex.playback.frames.shape[1]),
            np.array(self.picked, np.int64),
        )
        duplex.inputs, duplex.outputs = max(self.picked) + 1, self.outputs
        sd = self._sd
        form = ("input", self.mic.index, duplex.inputs)
        both = self.speaker and (
            "duplex",
            (self.mic.index, self.speaker.index),
            (duplex.inputs, duplex.outputs),
        )
        kind, device, channels = both or form
        try:
            # This base class is sounddevice's documented way in for a callback that is not Python.
            self._stream = sd._StreamBase(
                kind, self.rate, block, device, channels, "float32", "low",
                callback=_exchange.c_address(), userdata=sd._ffi.cast("void*", duplex.address),
            )  # fmt: skip
            self._stream.start()
        except sd.PortAudioError as error:
            raise InputError(
                f"cannot open {self.name}: {error.args[0]}; if it is busy, stop the program that uses it, "
                f"or choose one of these:\n{describe(list_devices(sd))}"
            ) from error

    def fault(self) -> str | None:
        return None if self._stream.active else "has stopped"

    def close(self, dead: bool) -> bool:
        """False if the stream had to be left open, in which case the callback's state must stay alive."""
        if self._stream is None or (not dead and closes_in_time(self._stream.close)):
            return True
        atexit.unregister(self._sd._exit_handler)  # it would hang, or abort, in the same way
        return False
