"""What the voice agent frameworks' adapters share: starting without blocking, and following the agent's playback."""

import asyncio
import collections
import functools
import logging
import os
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.canceller import EchoCanceller
from rtaec.config import ConfigLike, as_config
from rtaec.engine.stats import Stats
from rtaec.errors import InputError, RtaecError
from rtaec.support.samples import to_frames

START_S = 8.0  # waited for the canceller; Pipecat gives a whole pipeline 20 s, and a first start compiles for longer
STALL_S = 1.0  # without input for this long the microphone is off, and playback has gone on without it
KEPT_S = 2.0  # of played audio, which a pause may go back into

_log = logging.getLogger("rtaec")


class _Piece(NamedTuple):
    start_s: float  # on the microphone's timeline
    audio: NDArray[np.float32]
    rate: int
    interruptible: bool

    @property
    def stop_s(self) -> float:
        return self.start_s + len(self.audio) / self.rate


class AgentLink:
    """For one event loop. Audio is 16-bit PCM; the agent's is mixed down to one loudspeaker."""

    def __init__(
        self, bank: str | os.PathLike[str] | None, config: ConfigLike, learn: str | os.PathLike[str] | None
    ) -> None:
        self.config, self._bank, self._learn = as_config(config), bank, learn
        if self.config.method == "published":
            raise InputError("the paper preset cannot find when an agent's audio sounds; use the default preset")
        self._starting: asyncio.Future[EchoCanceller] | None = None
        self._canceller: EchoCanceller | None = None
        self._pieces: collections.deque[_Piece] = collections.deque()
        self._held: list[_Piece] | None = None  # while playback is paused
        self._now_s, self._heard_at, self._form = 0.0, time.monotonic(), (0, 0)

    @property
    def stats(self) -> Stats:
        if self._canceller is None:
            raise RtaecError("the canceller has not started; it does once the agent's audio input runs through it")
        return self._canceller.stats

    async def start(self, rate: int, microphones: int) -> None:
        """Does nothing if it already runs in this form."""
        if self._form == (rate, microphones):
            return
        await self.stop()
        make = functools.partial(EchoCanceller, rate, 1, microphones, self._bank, self.config, learn=self._learn)
        self._canceller, self._form = None, (rate, microphones)
        starting = self._starting = asyncio.get_running_loop().run_in_executor(None, make)
        if (await asyncio.wait([starting], timeout=START_S))[1]:
            _log.warning("the echo is not cancelled until rtaec has compiled; run rtaec compile once beforehand")
        self._take_up()

    def _take_up(self) -> None:
        if self._starting is not None and self._starting.done():
            starting, self._starting = self._starting, None
            self._canceller = starting.result()
            self._requeue(self._after(self._now_s))

    async def stop(self) -> None:
        running, self._form = self._form != (0, 0), (0, 0)
        if self._canceller is not None and running:
            await asyncio.to_thread(self._canceller.close)
            for warning in self._canceller.stats.warnings:
                _log.warning("%s", warning)

    def hear(self, pcm: bytes) -> bytes:
        self._take_up()
        self._catch_up()
        rate, microphones = self._form
        if not rate:
            return pcm
        mic = np.frombuffer(pcm, np.int16).reshape(-1, microphones)
        self._now_s, self._heard_at = self._now_s + len(mic) / rate, time.monotonic()
        while self._pieces and self._pieces[0].stop_s < self._now_s - KEPT_S:
            self._pieces.popleft()
        return pcm if self._canceller is None else self._canceller.process(mic).tobytes()

    def play(self, pcm: bytes, rate: int, channels: int, interruptible: bool = True) -> None:
        self._catch_up()
        samples = to_frames(np.frombuffer(pcm, np.int16).reshape(-1, channels), channels, "the agent's audio")
        piece = _Piece(0.0, samples.mean(1), rate, interruptible)
        if self._held is None:
            self._append(piece)
        else:
            self._held.append(piece)

    def interrupt(self) -> None:
        self._held = None if self._held is None else []
        self._requeue([piece for piece in self._after(self._now_s) if not piece.interruptible])

    def pause(self) -> None:
        """The device is behind the queue by an unknown part of the delay, so half of that will be queued again."""
        if self._held is None:
            canceller = self._canceller
            behind_s = 0.0 if canceller is None else max(0.0, canceller.response_delay) / canceller.sample_rate / 2
            self._held = self._after(self._now_s - behind_s)
            self._requeue([])

    def resume(self) -> bool:
        """True if audio was waiting."""
        held, self._held = self._held or [], None
        for piece in held:
            self._append(piece)
        return bool(held)

    def _catch_up(self) -> None:
        if (stalled_s := time.monotonic() - self._heard_at) > STALL_S:
            self._now_s, self._heard_at = self._now_s + stalled_s, self._heard_at + stalled_s
            self._requeue(self._after(self._now_s))

    def _after(self, time_s: float) -> list[_Piece]:
        later = (piece for piece in self._pieces if piece.stop_s > time_s)
        return [p._replace(audio=p.audio[max(0, round((time_s - p.start_s) * p.rate)) :]) for p in later]

    def _requeue(self, pieces: list[_Piece]) -> None:
        sounding = bool(self._pieces)
        self._pieces.clear()
        if self._canceller is not None and sounding:
            self._canceller.clear_far_end()
        for piece in pieces:
            self._append(piece)

    def _append(self, piece: _Piece) -> None:
        try:
            if self._canceller is not None:
                self._canceller.queue_far_end(piece.audio, piece.rate)
        except InputError as error:  # the agent must go on talking
            _log.warning("%s", error)
            return
        self._pieces.append(piece._replace(start_s=max(self._now_s, self._pieces[-1].stop_s if self._pieces else 0)))
