"""Live audio for Python programs: play, stop at once, and read the microphone without the echo."""

import os
import threading
import time
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from rtaec.config import ConfigLike, as_config
from rtaec.engine.building import check_stream
from rtaec.engine.running import changed
from rtaec.engine.stats import Stats, notices, with_notices
from rtaec.errors import CopyError, InputError
from rtaec.live.backend import Backend
from rtaec.live.cards.devices import DeviceName
from rtaec.live.cards.portaudio import PortAudio
from rtaec.live.desktop.setup import STEREO, Setup
from rtaec.live.desktop.system_audio import system_backend
from rtaec.live.reading import Reader
from rtaec.live.session import Session
from rtaec.notices import Code
from rtaec.support.samples import Audio, as_array, to_frames

POLL_S = 0.002  # while `read` or `play` waits


def _text(name: DeviceName) -> str | None:
    return None if name is None else str(name)


def _flat(frames: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.ascontiguousarray(frames[:, 0] if frames.shape[1] == 1 else frames)


class LiveCanceller:
    """A microphone and loudspeakers that need no GIL, for use in a `with` block.

    Each device runs at its own rate. Audio is played and read at `sample_rate`, by default the microphone's.
    Channels are numbered from 1; `far_end_channels` are hardware loopback inputs. With `loudspeakers=0` it only
    listens. `latency_ms` is the devices' buffer. One thread may play while another reads.

    With `system_audio`, the far end is all that the computer plays: True for the default output, or the name of an
    output, or of an input that carries it.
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
        system_audio: bool | str | int = False,
    ) -> None:
        if not isinstance(loudspeakers, int | np.integer) or loudspeakers < 0:
            raise InputError(f"loudspeakers must be a whole number, or 0 to only listen, not {loudspeakers!r:.40}")
        if not isinstance(system_audio, str | int | None) or system_audio == "":
            raise InputError(f"system_audio must be True, False or a device's name, not {system_audio!r:.40}")
        taps = system_audio is not False and system_audio is not None
        if taps and far_end_channels:
            raise InputError("give either system_audio or far_end_channels as the far end")
        self._has_far_end = bool(loudspeakers or far_end_channels or taps)
        self._bank, self._config, self._learn = bank, as_config(config), learn
        self._backend: Backend
        if taps:
            setup = Setup(
                mic=_text(mic), speaker=_text(speaker), system_audio=system_audio is True or str(system_audio),
                mic_channels=mic_channels, loudspeakers=max(STEREO, loudspeakers), played=loudspeakers,
                latency_ms=latency_ms,
            )  # fmt: skip
            self._backend = system_backend(setup)
        else:
            self._backend = PortAudio(mic, speaker, loudspeakers, mic_channels, far_end_channels, latency_ms)
        self._rate, self._loudspeakers = sample_rate or self._backend.rate, loudspeakers
        try:
            check_stream(self._config, self._rate, self._backend.loudspeakers, self._backend.microphones)
        except InputError:
            self._backend.close(False)
            raise
        self._lock, self._interruptions = threading.Lock(), 0
        self._session: Session | None = None
        self._open = False

    def __reduce__(self) -> NoReturn:
        raise CopyError.of(self)

    def __enter__(self) -> Self:
        if self._session is not None:
            raise InputError("a LiveCanceller runs once; make a new one")
        with self._lock:
            self._session = Session(self._backend, self._bank, self._config, self._learn)
        self._reader = Reader(self._session, self._rate)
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
        return self._loudspeakers > 0 and self._running.playback.is_playing

    def set(self, **settings: Any) -> None:
        """As `EchoCanceller.set`: from any thread, and also before the stream opens."""
        with self._lock:
            if self._session is None:
                self._config = changed(self._config, settings)
            else:
                self._session.core.set(settings)

    def play(self, audio: Audio, *, more: bool = False) -> None:
        """Queue audio after what is playing; this waits only while 30 s are queued.

        Pass `more=True` for each piece but the last of a sound that arrives in pieces. Bytes are 16-bit frames.
        """
        if not self._loudspeakers:
            raise InputError("this stream only listens; open it with loudspeakers to play on")
        given, interruptions = as_array(audio, self._loudspeakers, "audio"), self._interruptions
        if given.ndim == 1:
            given = np.repeat(given[:, None], self._loudspeakers, 1)
        frames = to_frames(given, self._loudspeakers, "audio")
        while True:
            with self._lock:
                if interruptions != self._interruptions:
                    return
                playback = self._running.playback
                space = playback.space(self._rate)
                playback.play(frames[:space], self._rate, more)
            if not len(frames := frames[space:]):
                return
            self._running.check()
            time.sleep(POLL_S)

    def stop_playback(self) -> float:
        """Drop all queued audio. The loudspeakers fall silent once the device's buffer has played.

        Returns the seconds of the reply that the user has heard by then.
        """
        with self._lock:
            self._interruptions += 1
            return self._running.playback.stop() if self._loudspeakers else 0.0

    def read(self, frames: int) -> NDArray[np.float32]:
        """Wait for the next clean frames: (frames,) for one channel, else (frames, channels)."""
        return self.read_with_far_end(frames)[0]

    def read_with_far_end(self, frames: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """As `read`, and the far end of the same moments: both sides of a meeting."""
        if not isinstance(frames, int | np.integer) or frames < 0:
            raise InputError(f"frames must be a whole number, 0 or more, not {frames!r}")
        session = self._session or self._running
        while self._reader.ready < frames:
            if not self._reader.gather(self._running.take()):
                session.check()
                time.sleep(POLL_S)
        clean, far_end = self._reader.take(frames)
        return _flat(clean), _flat(far_end)
