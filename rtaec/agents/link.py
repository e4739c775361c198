"""What the adapters share: a canceller for each participant, started without blocking, and the agent's playback."""

import asyncio
import collections
import dataclasses
import functools
import logging
import math
import os
import time
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from rtaec.agents.listener import Listener
from rtaec.config import Config, ConfigLike, as_config
from rtaec.dsp.far_end.sender import FOLLOW_S
from rtaec.engine.running import Core, check_settings
from rtaec.engine.stats import Stats
from rtaec.errors import InputError, RtaecError
from rtaec.support.samples import Frames, to_frames

START_S = 8.0  # waited for the canceller; Pipecat gives a whole pipeline 20 s, and a first start compiles for longer
LONGEST_BLOCK_MS = 32.0  # with the suppressor's 16 ms, the latency then stays under 50 ms at any rate
SENT_S = 0.1  # of audio that may still sound after an interruption, since the device has it
ECHOING_S = 1.5  # of audio that was played before a microphone opens, and may still be in it
MUTED_S = 1.0  # a participant who has sent nothing for this long is not talking, whatever came last
GONE_S = 60.0  # a participant who has sent nothing for this long, while another has, is forgotten

_log = logging.getLogger("rtaec")


class _Sound(NamedTuple):
    frames: Frames
    rate: int
    at: float  # on the wall clock
    follows: bool


def _for_rate(config: Config, rate: int) -> Config:
    too_long = config.block == Config.block and 1000 * (Config.block or 0) / rate > LONGEST_BLOCK_MS
    return dataclasses.replace(config, block=None, block_ms=LONGEST_BLOCK_MS) if too_long else config


class AgentLink:
    """For one event loop. Audio is 16-bit PCM; the agent's is mixed down to one loudspeaker."""

    def __init__(
        self, bank: str | os.PathLike[str] | None, config: ConfigLike, learn: str | os.PathLike[str] | None
    ) -> None:
        self._config, self._bank, self._learn = as_config(config, "recognition"), bank, learn
        if self._config.method == "published":
            raise InputError("the paper preset cannot find when an agent's audio sounds; use another preset")
        check_settings(self._config, 1, bank, learn)
        self._building: dict[tuple[int, int], asyncio.Future[Core]] = {}  # by rate and channels, for whoever is next
        self._listeners: dict[Hashable, Listener] = {}
        self._unheard: collections.deque[_Sound] = collections.deque()  # played while there is no listener yet
        self._paused: list[_Sound] | None = None
        self._dry_at, self._last_stats = -math.inf, list[Stats]()

    @property
    def stats(self) -> Stats:
        """With several participants, those of the one who is likeliest to be talking."""
        each = [listener.stats for listener in self._sending(self._heard_at)] or self._last_stats
        if not each:
            raise RtaecError("the canceller has not started; it does once the agent's audio input runs through it")
        return max(each, key=lambda stats: stats.near_end_activity)

    @property
    def talking(self) -> bool:
        return any(listener.core.talking for listener in self._sending(time.monotonic()))

    @property
    def _heard_at(self) -> float:
        return max((listener.heard_at for listener in self._listeners.values()), default=0.0)

    def _sending(self, at: float) -> list[Listener]:
        return [listener for listener in self._listeners.values() if listener.heard_at >= at - MUTED_S]

    async def prepare(self, rate: int, channels: int) -> Core | None:
        """Have a canceller of this form ready. None while it is compiling."""
        if (building := self._building.get((rate, channels))) is None:
            make = functools.partial(Core, rate, 1, channels, self._bank, _for_rate(self._config, rate), self._learn)
            building = self._building[rate, channels] = asyncio.get_running_loop().run_in_executor(None, make)
            if (await asyncio.wait([building], timeout=START_S))[1]:
                _log.warning("the echo is not cancelled until rtaec has compiled; run rtaec compile once beforehand")
        if not building.done():
            return None
        self._last_stats = [building.result().stats(0.0)]
        return building.result()

    async def stop(self) -> None:
        cores = [each.result() for each in self._building.values() if each.done() and not each.exception()]
        self._building.clear()
        self._last_stats = [listener.stats for listener in self._listeners.values()] or self._last_stats
        await self._close(list(self._listeners), cores)

    async def _close(self, keys: list[Hashable], cores: list[Core]) -> None:
        cores += [self._listeners.pop(key).core for key in keys]
        for core in cores if self._learn is not None else ():
            await asyncio.to_thread(core.close)

    async def hear(self, pcm: bytes, rate: int, channels: int, who: Hashable = None, stamp: int | None = None) -> bytes:
        key = who, rate, channels
        if key not in self._listeners:
            began_at = time.monotonic() - len(pcm) // 2 // channels / rate
            if (core := await self.prepare(rate, channels)) is None:
                return pcm
            self._building.pop((rate, channels), None)
            self._join(key, Listener(core, began_at), began_at - ECHOING_S)
            await self._close([k for k, v in self._listeners.items() if -math.inf < v.heard_at < began_at - GONE_S], [])
        return self._listeners[key].hear(pcm, stamp)

    def _join(self, key: Hashable, listener: Listener, at: float) -> None:
        for sound in self._unplayed(at):
            listener.play(*sound._replace(at=at if sound.follows else max(at, sound.at), follows=False))
        self._listeners[key] = listener
        self._unheard.clear()

    def _unplayed(self, at: float) -> list[_Sound]:
        """What sounds from this time on."""
        if self._listeners:
            latest = max(self._listeners.values(), key=lambda listener: listener.heard_at)
            sounds = [_Sound(latest.unplayed(at), latest.core.sample_rate, at, False)]
        else:
            sounds = [s._replace(frames=s.frames[max(0, round((at - s.at) * s.rate)) :]) for s in self._unheard]
        return [sound for sound in sounds if len(sound.frames)]

    def play(self, pcm: bytes, rate: int, channels: int) -> None:
        """Call just before this audio is sent."""
        frames = to_frames(np.frombuffer(pcm, np.int16).reshape(-1, channels), channels, "the agent's audio")
        if len(frames):
            self._play(frames if channels == 1 else frames.mean(1, keepdims=True), rate)

    def _play(self, frames: Frames, rate: int) -> None:
        now = time.monotonic()
        sound = _Sound(frames, rate, max(now, self._dry_at), now < self._dry_at + FOLLOW_S)
        if self._paused is not None:
            return self._paused.append(sound)
        self._dry_at = sound.at + len(frames) / rate
        for listener in self._listeners.values():
            listener.play(*sound)
        if not self._listeners:
            self._unheard.append(sound)
            while len(self._unheard) > 1 and self._unheard[1].at < now - START_S:
                self._unheard.popleft()

    def interrupt(self, sent_s: float = SENT_S) -> None:
        """All is dropped but the next `sent_s`."""
        at, self._dry_at = time.monotonic() + sent_s, -math.inf
        self._paused = None if self._paused is None else []
        kept = (s._replace(frames=s.frames[: round((at - s.at) * s.rate)]) for s in self._unheard if s.at < at)
        self._unheard = collections.deque(kept)
        for listener in self._listeners.values():
            listener.cut(at)

    def pause(self) -> None:
        if self._paused is None:
            unplayed = self._unplayed(time.monotonic() - SENT_S)
            self.interrupt()
            self._paused = unplayed

    def resume(self) -> None:
        unplayed, self._paused = self._paused or [], None
        for sound in unplayed:
            self._play(sound.frames, sound.rate)
