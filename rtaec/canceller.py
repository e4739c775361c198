"""The public canceller: checks and conversions around the compiled stream."""

import contextlib
import numbers
import os
import time
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from rtaec.config import MAX_CHANNELS, Config, ConfigLike
from rtaec.dsp.far_end.resampler import RATE_RANGE_HZ
from rtaec.dsp.far_end.sender import KEPT_S
from rtaec.engine.pcm import INT16
from rtaec.engine.running import Aligner, Core
from rtaec.engine.stats import Stats
from rtaec.errors import CopyError, InputError
from rtaec.support.samples import BYTES, Audio, Frames, as_array, channel_count, fit_frames, from_frames, to_frames


def _as_bytes(samples: NDArray[Any]) -> bytes:
    return samples.astype("<i2", copy=False).tobytes()


def _is_pcm(audio: NDArray[Any], channels: int) -> bool:
    """Whether these are 16-bit frames of so many channels, which the stream takes as they are."""
    return audio.dtype is INT16 and (audio.ndim == channels == 1 or audio.shape[1:] == (channels,))


def _check_orientation(audio: NDArray[Any], name: str) -> None:
    if audio.ndim == 2 and len(audio) <= MAX_CHANNELS < audio.shape[1]:
        raise InputError(f"{name} must have the shape (frames, channels), not {audio.shape}; transpose it")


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
        self._busy_s = 0.0
        # As `mic` was last: whether it was bytes, its type, and its dimensions.
        self._form: tuple[bool, np.dtype[Any], int] = False, np.dtype(np.float32), min(2, self._core.microphones)

    def __reduce__(self) -> NoReturn:
        raise CopyError.of(self)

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

    def set(self, **settings: Any) -> None:
        """Change `suppression`, `suppression_in_talk`, `denoise_db` or `agc_dbfs`, from any thread.

        The change takes effect within a fraction of a second, without a click, and outlasts `reset`.
        """
        self._core.set(settings)

    def _far_end_rate(self, sample_rate: int | None) -> int:
        core, (low, high) = self._core, RATE_RANGE_HZ
        rate = core.sample_rate if sample_rate is None else sample_rate
        if not isinstance(rate, (int, numbers.Real)) or not low <= float(rate) <= high or rate % 1:
            raise InputError(f"sample_rate must be a whole number from {low} to {high}, not {rate!r:.40}")
        if core.config.method == "published":
            raise InputError(
                "the paper preset cannot find when queued or captured audio sounds; use the default preset"
            )
        return int(rate)

    def _far_end_frames(self, given: NDArray[Any]) -> Frames:
        core = self._core
        if given.ndim == 1 and core.loudspeakers > 1:
            given = np.repeat(given[:, None], core.loudspeakers, 1)
        return core.converter.to_frames(given, core.loudspeakers, "audio")

    def queue_far_end(self, audio: Audio, sample_rate: int | None = None) -> None:
        """Hand over what is about to be played, from any thread. Mono audio is taken to play on every loudspeaker."""
        rate, given = self._far_end_rate(sample_rate), as_array(audio, self._core.loudspeakers, "audio")
        self._core.far_end.put(self._far_end_frames(given), rate)

    def clear_far_end(self) -> float:
        """Playback was cut: drop what is still queued. Returns the seconds of the reply that have sounded."""
        return self._core.far_end.cut()

    def feed_far_end(self, audio: Audio, sample_rate: int | None = None) -> None:
        """Hand over what a loopback of the system's audio has just captured, from any thread."""
        rate, given = self._far_end_rate(sample_rate), as_array(audio, self._core.loudspeakers, "audio")
        newest = given[-KEPT_S * rate :] if given.ndim else given  # the rest would only be converted and dropped
        self._core.far_end.feed(self._far_end_frames(newest), rate)

    def process(self, mic: Audio, far_end: Audio | None = None) -> Any:
        """Clean the next frames. The result has the shape and type of `mic`, and is `latency` frames late.

        Without `far_end`, it comes from what `queue_far_end` or `feed_far_end` has been given.
        With `beamform`, several microphones give the shape (frames,).
        """
        began, core, is_bytes = time.perf_counter(), self._core, isinstance(mic, BYTES)
        given = as_array(mic, core.microphones, "mic")
        played = None if far_end is None else as_array(far_end, core.loudspeakers, "far_end")
        if _is_pcm(given, core.microphones) and played is None:
            out = core.process_pcm(given.ravel())
        else:
            out = self._process_floats(given, played)
        if given.ndim == 2 and core.outputs == core.microphones:
            out = out.reshape(given.shape)
        self._form = is_bytes, given.dtype, given.ndim
        self._busy_s += time.perf_counter() - began
        return _as_bytes(out) if is_bytes else out

    def _process_floats(self, mic: NDArray[Any], far_end: NDArray[Any] | None) -> NDArray[Any]:
        """The result is a vector, of the type of `mic`."""
        core, played = self._core, None
        heard = core.converter.to_frames(mic, core.microphones, "mic")
        if far_end is not None:
            played = core.converter.to_frames(far_end, core.loudspeakers, "far_end")
            if len(heard) != len(played):
                raise InputError(
                    f"mic has {len(heard)} frames but far_end has {len(played)}; pass zeros while nothing plays"
                )
        return core.converter.from_frames(core.process(heard, played), mic.dtype)

    def flush(self) -> Any:
        """Return the last `latency` frames, by feeding as many of silence."""
        began, core, (is_bytes, dtype, ndim) = time.perf_counter(), self._core, self._form
        out = core.converter.from_frames(core.flush(), dtype)
        if ndim == 2 and core.outputs == core.microphones:
            out = out.reshape(-1, core.outputs)
        self._busy_s += time.perf_counter() - began
        return _as_bytes(out) if is_bytes else out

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
    _check_orientation(given, "mic")
    _check_orientation(played, "far_end")
    core = Core(sample_rate, channel_count(played), channel_count(given), bank, config, learn)
    with contextlib.closing(core):
        heard, aligned = to_frames(given, core.microphones, "mic"), Aligner(core)
        fitted = fit_frames(to_frames(played, core.loudspeakers, "far_end"), len(heard))
        clean = aligned(np.concatenate([core.process(heard, fitted), core.flush()]))
    out = from_frames(fit_frames(clean, len(heard)), given.dtype)
    if isinstance(mic, BYTES):
        return _as_bytes(out)
    return out.reshape(given.shape if core.outputs == core.microphones else -1)
