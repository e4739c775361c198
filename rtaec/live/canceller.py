"""Live audio for Python programs: play, stop at once, and read the microphone without the echo."""

import os
import threading
import time
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtaec.config import ConfigLike, as_config
from rtaec.engine.building import check_stream
from rtaec.engine.stats import Stats, notices, with_notices
from rtaec.errors import InputError
from rtaec.live.devices import DeviceName
from rtaec.live.portaudio import PortAudio
from rtaec.live.session import Session
from rtaec.notices import Code
from rtaec.support.samples import Resampler, to_frames

POLL_S = 0.002  # while `read` or `play` waits


class LiveCanceller:
    """A microphone and loudspeakers that need no GIL, for use in a `with` block.

    Each device runs at its own rate. Audio is played and read at `sample_rate`, by default the microphone's.
    Channels are numbered from 1; `far_end_channels` are hardware loopback inputs. With `loudspeakers=0` it only
    listens. `latency_ms` is the devices' buffer. One thread may play while another reads.
    """

    def __init__(
        self,
        mic: DeviceName = None,
        speaker: DeviceName = None,
        *,
        sample_rate: int | None = None,
        loudspeakers: int = 1,
        mic_channels: Sequence[int] | None = None,
        far_end_channels: Sequence[int] | None = None,
        bank: str | os.PathLike[str] | None = None,
        config: ConfigLike = None,
        learn: str | os.PathLike[str] | None = None,
        latency_ms: float | None = None,
    ) -> None:
        if not isinstance(loudspeakers, int | np.integer) or loudspeakers < 0:
            raise InputError(f"loudspeakers must be a whole number, or 0 to only listen, not {loudspeakers!r:.40}")
        self._has_far_end = bool(loudspeakers or far_end_channels)
        self._settings = bank, as_config(config), learn
        self._backend = PortAudio(mic, speaker, loudspeakers, mic_channels, far_end_channels, latency_ms)
        self._rate, self._loudspeakers = sample_rate or self._backend.rate, loudspeakers
        check_stream(self._settings[1], self._rate, self._backend.loudspeakers, self._backend.microphones)
        self._ready = np.zeros((0, self._backend.microphones), np.float32)
        self._to_program = Resampler(self._backend.rate, self._rate, self._backend.microphones)
        self._to_device = Resampler(self._rate, (self._backend.playback or self._backend).rate, max(1, loudspeakers))
        self._lock, self._interruptions = threading.Lock(), 0
        self._session: Session | None = None
        self._open = False

    def __enter__(self) -> Self:
        if self._session is not None:
            raise InputError("a LiveCanceller runs once; make a new one")
        self._session = Session(self._backend, *self._settings)
        try:
            self._session.start()
        except BaseException:
            self.__exit__()
            raise
        self._open = True
        return self

    def __exit__(self, *_exception: object) -> None:
        self._open = False
        if self._session is not None:
            self._session.stop()
            self._session.core.close()

    @property
    def _running(self) -> Session:
        if self._session is None or not self._open:
            raise InputError("the stream is not open; use it inside: with LiveCanceller(...) as live:")
        return self._session

    @property
    def sample_rate(self) -> int:
        return self._rate

    @property
    def stats(self) -> Stats:
        stats = (self._session or self._running).stats
        if self._has_far_end:
            return stats
        return with_notices(stats, [each for each in notices(stats) if each.code != Code.FAR_END_SILENT])

    @property
    def talking(self) -> bool:
        """As `EchoCanceller.talking`, at the newest audio that has been captured."""
        return (self._session or self._running).core.talking

    @property
    def playing(self) -> bool:
        return self._loudspeakers > 0 and self._running.queued > 0

    def play(self, audio: ArrayLike, *, more: bool = False) -> None:
        """Queue audio after what is playing; this waits only while 30 s are queued.

        Pass `more=True` for each piece but the last of a sound that arrives in pieces.
        """
        if not self._loudspeakers:
            raise InputError("this stream only listens; open it with loudspeakers to play on")
        given, interruptions = np.asarray(audio), self._interruptions
        if given.ndim == 1:
            given = np.repeat(given[:, None], self._loudspeakers, 1)
        with self._lock:
            frames = self._to_device.convert(to_frames(given, self._loudspeakers, "audio"), last=not more)
        while True:
            with self._lock:
                if interruptions != self._interruptions:
                    return
                room = self._running.playback_space
                self._running.play(frames[:room])
            if not len(frames := frames[room:]):
                return
            self._running.check()
            time.sleep(POLL_S)

    def stop_playback(self) -> None:
        """Drop all queued audio. The loudspeakers fall silent once the device's buffer has played."""
        with self._lock:
            self._interruptions += 1
            if self._loudspeakers:
                self._running.stop_playback()
            self._to_device.clear()

    def read(self, frames: int) -> NDArray[np.float32]:
        """Wait for the next clean frames: (frames,) for one microphone, else (frames, microphones)."""
        if not isinstance(frames, int | np.integer) or frames < 0:
            raise InputError(f"frames must be a whole number, 0 or more, not {frames!r}")
        pieces, count = [self._ready], len(self._ready)
        try:
            while count < frames:
                clean = self._running.take().clean
                if len(clean):
                    pieces.append(self._to_program.convert(clean, last=False))
                    count += len(pieces[-1])
                else:
                    self._running.check()
                    time.sleep(POLL_S)
        finally:
            self._ready = np.concatenate(pieces) if len(pieces) > 1 else self._ready
        out, self._ready = self._ready[:frames], self._ready[frames:]
        return out[:, 0] if self._backend.microphones == 1 else out
