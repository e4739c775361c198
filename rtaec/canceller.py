"""The public canceller: checks and conversions around the compiled stream."""

import contextlib
import numbers
import os
import time
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtaec.config import Config, ConfigLike
from rtaec.engine.running import Aligner, Core
from rtaec.engine.stats import Stats
from rtaec.engine.timeline import RATE_RANGE_HZ
from rtaec.errors import InputError
from rtaec.support.samples import channel_count, fit_frames, from_frames, to_frames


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
        self._busy_s, self._dtype, self._flat = 0.0, np.dtype(np.float32), microphones == 1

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

    def queue_far_end(self, audio: ArrayLike, sample_rate: int | None = None) -> None:
        """Hand over what is about to be played, from any thread. Mono audio is taken to play on every loudspeaker."""
        core, given, (low, high) = self._core, np.asarray(audio), RATE_RANGE_HZ
        rate = core.sample_rate if sample_rate is None else sample_rate
        if not isinstance(rate, (int, numbers.Real)) or not low <= float(rate) <= high or rate % 1:
            raise InputError(f"sample_rate must be a whole number from {low} to {high}, not {rate!r:.40}")
        if core.config.method == "published":
            raise InputError("the paper preset cannot find when queued audio sounds; use the default preset")
        if given.ndim == 1 and core.loudspeakers > 1:
            given = np.repeat(given[:, None], core.loudspeakers, 1)
        if len(frames := core.converter.to_frames(given, core.loudspeakers, "audio")):
            core.timeline.put(frames, int(rate))

    def clear_far_end(self) -> None:
        """Playback was cut: drop what is still queued. From any thread."""
        self._core.timeline.cut()

    def process(self, mic: ArrayLike, far_end: ArrayLike | None = None) -> NDArray[Any]:
        """Clean the next frames. The result has the shape and type of `mic`, and is `latency` frames late.

        Without `far_end`, it comes from what `queue_far_end` has been given.
        """
        began, core = time.perf_counter(), self._core
        given = np.asarray(mic)
        heard = core.converter.to_frames(given, core.microphones, "mic")
        played = (
            None if far_end is None else core.converter.to_frames(np.asarray(far_end), core.loudspeakers, "far_end")
        )
        if played is not None and len(heard) != len(played):
            raise InputError(
                f"mic has {len(heard)} frames but far_end has {len(played)}; pass zeros while nothing plays"
            )
        out = core.process(heard, played)
        self._dtype, self._flat = given.dtype, given.ndim == 1
        self._busy_s += time.perf_counter() - began
        return core.converter.from_frames(out, given)

    def flush(self) -> NDArray[Any]:
        """Return the last `latency` frames, by feeding as many of silence."""
        mic = np.zeros(self.latency if self._flat else (self.latency, self._core.microphones), self._dtype)
        return self.process(mic, np.zeros((self.latency, self._core.loudspeakers), np.float32))

    def reset(self) -> None:
        """Forget the stream so far. What has been learnt is saved, and used from now on."""
        self._core.reset()
        self._busy_s, self._dtype, self._flat = 0.0, np.dtype(np.float32), self._core.microphones == 1

    def close(self) -> None:
        """Save what has been learnt. Without `learn` there is nothing to do."""
        self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()


def cancel_echo(
    mic: ArrayLike,
    far_end: ArrayLike,
    sample_rate: int,
    *,
    bank: str | os.PathLike[str] | None = None,
    config: ConfigLike = None,
    learn: str | os.PathLike[str] | None = None,
) -> NDArray[Any]:
    """Clean a whole recording. The result has the shape and type of `mic`, and is aligned with it."""
    given, played = np.asarray(mic), np.asarray(far_end)
    core = Core(sample_rate, channel_count(played), channel_count(given), bank, config, learn)
    with contextlib.closing(core):
        heard, aligned = to_frames(given, core.microphones, "mic"), Aligner(core)
        fitted = fit_frames(to_frames(played, core.loudspeakers, "far_end"), len(heard))
        clean = aligned(np.concatenate([core.process(heard, fitted), core.flush()]))
    return from_frames(fit_frames(clean, len(heard)), given.dtype).reshape(given.shape)
