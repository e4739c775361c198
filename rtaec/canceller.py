"""The public canceller: checks and conversions around the compiled stream."""

import contextlib
import numbers
import os
import time
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rtaec.config import Config, ConfigLike
from rtaec.engine.capture import Capture
from rtaec.engine.running import Aligner, Core
from rtaec.engine.stats import Stats
from rtaec.engine.timeline import RATE_RANGE_HZ
from rtaec.errors import InputError
from rtaec.support.samples import BYTES, Audio, Frames, as_array, channel_count, fit_frames, from_frames, to_frames

_ONE_KIND = "a capture already holds what is played, so use feed_far_end or queue_far_end, or call reset() between them"


def _like(given: Audio, samples: NDArray[Any]) -> Any:
    return samples.astype("<i2", copy=False).tobytes() if isinstance(given, BYTES) else samples


def _output_form(core: Core, mic: NDArray[Any]) -> NDArray[Any]:
    """An array of the output's shape and type."""
    return mic[:, 0] if core.outputs < core.microphones else mic


class EchoCanceller:
    """Removes the loudspeakers' echo from a stream. Use one object from one thread at a time.

    `bank` is a bank's file or name. `config` is a `Config`, a dict of its keys, a preset's name or a
    YAML file. `learn` is a bank that is used if it exists, and that gains what this object learns;
    call `close`, or use a `with` block, to save the last of it.
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        loudspeakers: int = 1,
        microphones: int = 1,
        bank: str | os.PathLike[str] | None = None,
        config: ConfigLike = None,
        *,
        learn: str | os.PathLike[str] | None = None,
    ) -> None:
        self._core = Core(sample_rate, loudspeakers, microphones, bank, config, learn)
        self._begin()

    def _begin(self) -> None:
        self._busy_s, microphones = 0.0, self._core.microphones
        self._nothing: Audio = np.zeros(0 if microphones == 1 else (0, microphones), np.float32)  # as `mic` was last

    @property
    def sample_rate(self) -> int:
        return self._core.sample_rate

    @property
    def config(self) -> Config:
        return self._core.config

    @property
    def latency(self) -> int:
        """Frames by which the output lags the input, buffering included."""
        return self._core.latency

    @property
    def stats(self) -> Stats:
        return self._core.stats(self._busy_s)

    @property
    def talking(self) -> bool:
        """Someone is saying words. It turns true once for an utterance, and false after it; a cough seldom counts."""
        return self._core.talking

    @property
    def impulse_response(self) -> NDArray[np.float32]:
        """The estimated echo paths, (microphones, loudspeakers, taps), from `response_delay` frames on."""
        return self._core.impulse_response

    @property
    def response_delay(self) -> float:
        """The frames between the far end and the first tap of `impulse_response`."""
        return self._core.response_delay

    def _far_end_frames(self, audio: Audio, sample_rate: int | None) -> tuple[Frames, int]:
        core, (low, high) = self._core, RATE_RANGE_HZ
        rate = core.sample_rate if sample_rate is None else sample_rate
        if not isinstance(rate, (int, numbers.Real)) or not low <= float(rate) <= high or rate % 1:
            raise InputError(f"sample_rate must be a whole number from {low} to {high}, not {rate!r:.40}")
        if core.config.method == "published":
            raise InputError(
                "the paper preset cannot find when queued or captured audio sounds; use the default preset"
            )
        given = as_array(audio, core.loudspeakers, "audio")
        if given.ndim == 1 and core.loudspeakers > 1:
            given = np.repeat(given[:, None], core.loudspeakers, 1)
        return core.converter.to_frames(given, core.loudspeakers, "audio"), int(rate)

    def queue_far_end(self, audio: Audio, sample_rate: int | None = None) -> None:
        """Hand over what is about to be played, from any thread. Mono audio is taken to play on every loudspeaker."""
        frames, rate = self._far_end_frames(audio, sample_rate)
        if self._core.capture is not None:
            raise InputError(_ONE_KIND)
        if len(frames):
            self._core.timeline.put(frames, rate)

    def clear_far_end(self) -> float:
        """Playback was cut: drop what is still queued. Returns the seconds of the reply that have sounded."""
        return self._core.timeline.cut()

    def feed_far_end(self, audio: Audio, sample_rate: int | None = None) -> None:
        """Hand over what a loopback of the system's audio has just captured, from any thread."""
        core, (frames, rate) = self._core, self._far_end_frames(audio, sample_rate)
        if core.timeline.is_used:
            raise InputError(_ONE_KIND)
        if len(frames):
            core.capture = core.capture or Capture(core.sample_rate, core.loudspeakers)
            core.capture.put(frames, rate)

    def process(self, mic: Audio, far_end: Audio | None = None) -> Any:
        """Clean the next frames. The result has the shape and type of `mic`, and is `latency` frames late.

        Without `far_end`, it comes from what `queue_far_end` or `feed_far_end` has been given.
        With `beamform`, several microphones give the shape (frames,).
        """
        began, core, played = time.perf_counter(), self._core, None
        given = as_array(mic, core.microphones, "mic")
        heard = core.converter.to_frames(given, core.microphones, "mic")
        if far_end is not None:
            played = core.converter.to_frames(
                as_array(far_end, core.loudspeakers, "far_end"), core.loudspeakers, "far_end"
            )
            if len(heard) != len(played):
                raise InputError(
                    f"mic has {len(heard)} frames but far_end has {len(played)}; pass zeros while nothing plays"
                )
        out = core.process(heard, played)
        self._nothing = b"" if isinstance(mic, BYTES) else given[:0].copy()
        self._busy_s += time.perf_counter() - began
        return _like(mic, core.converter.from_frames(out, _output_form(core, given)))

    def flush(self) -> Any:
        """Return the last `latency` frames, by feeding as many of silence."""
        like = as_array(self._nothing, self._core.microphones, "mic")
        mic = _like(self._nothing, np.zeros((self.latency, *like.shape[1:]), like.dtype))
        return self.process(mic, np.zeros((self.latency, self._core.loudspeakers), np.float32))

    def reset(self) -> None:
        """Forget the stream so far. What has been learnt is saved, and used from now on."""
        self._core.reset()
        self._begin()

    def close(self) -> None:
        """Save what has been learnt. Without `learn` there is nothing to do."""
        self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()


def cancel_echo(
    mic: Audio,
    far_end: Audio,
    sample_rate: int,
    *,
    bank: str | os.PathLike[str] | None = None,
    config: ConfigLike = None,
    learn: str | os.PathLike[str] | None = None,
) -> Any:
    """Clean a whole recording. The result has the shape and type of `mic`, and is aligned with it. Bytes are mono.

    With `beamform`, several microphones give the shape (frames,).
    """
    given, played = as_array(mic, 1, "mic"), as_array(far_end, 1, "far_end")
    core = Core(sample_rate, channel_count(played), channel_count(given), bank, config, learn)
    with contextlib.closing(core):
        heard, aligned = to_frames(given, core.microphones, "mic"), Aligner(core)
        fitted = fit_frames(to_frames(played, core.loudspeakers, "far_end"), len(heard))
        clean = aligned(np.concatenate([core.process(heard, fitted), core.flush()]))
    return _like(mic, from_frames(fit_frames(clean, len(heard)), given.dtype).reshape(_output_form(core, given).shape))
