"""The public canceller: checks and conversions around the compiled stream."""

import dataclasses
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtaec.assembly import assemble, check_stream
from rtaec.bank.file import open_bank
from rtaec.bank.learn import Learner
from rtaec.bank.named import find_bank
from rtaec.config import Config, ConfigLike, as_config
from rtaec.dsp.compiler import prepare
from rtaec.dsp.kalman import impulse_response
from rtaec.dsp.step import stream
from rtaec.errors import InputError
from rtaec.samples import channel_count, fit_frames, from_frames, to_frames
from rtaec.stats import Stats, read_stats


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
        self._config = as_config(config)
        check_stream(self._config, sample_rate, loudspeakers, microphones)
        if learn is not None and bank is not None:
            raise InputError("give either a bank or a bank to learn; rtaec bank merge joins two into one")
        if learn is not None and self._config.method == "published":
            raise InputError("the paper preset cannot learn a bank; use the default preset")
        self._rate, self._loudspeakers, self._microphones = (
            int(sample_rate),
            int(loudspeakers),
            int(microphones),
        )
        self._bank = None if bank is None else find_bank(bank)
        self._learn = None if learn is None else Path(learn)
        self._learner: Learner | None = None
        self.reset()

    @property
    def sample_rate(self) -> int:
        return self._rate

    @property
    def config(self) -> Config:
        return self._config

    @property
    def _bank_path(self) -> Path | None:
        return None if self._bank is None else self._bank.path

    @property
    def latency(self) -> int:
        """Frames by which the output lags the input, buffering included."""
        return self._engine.latency

    @property
    def stats(self) -> Stats:
        stats = read_stats(self._engine, self._rate, self._busy_s)
        if self._learner is None or self._learner.warning is None:
            return stats
        return dataclasses.replace(stats, warnings=(*stats.warnings, self._learner.warning))

    @property
    def impulse_response(self) -> NDArray[np.float32]:
        """The estimated echo paths, (microphones, loudspeakers, taps), from `response_delay` frames on."""
        if self._engine.published:
            return np.stack([impulse_response(kalman.weights) for kalman in self._engine.published[0].filters])
        return np.stack([impulse_response(channel.best_weights()) for channel in self._engine.adaptive[0].channels])

    @property
    def response_delay(self) -> float:
        """The frames between the far end and the first tap of `impulse_response`."""
        stages: list[Any] = [*self._engine.adaptive, *self._engine.published]
        return float(stages[0].far.delay - self._engine.mic_delay)

    def process(self, mic: ArrayLike, far_end: ArrayLike) -> NDArray[Any]:
        """Clean the next frames. The result has the shape and type of `mic`, and is `latency` frames late."""
        began = time.perf_counter()
        given = np.asarray(mic)
        heard, played = (
            to_frames(given, self._microphones, "mic"),
            to_frames(far_end, self._loudspeakers, "far_end"),
        )
        if len(heard) != len(played):
            raise InputError(
                f"mic has {len(heard)} frames but far_end has {len(played)}; pass zeros while nothing plays"
            )
        out = np.empty(heard.shape, np.float32)
        self._stream(self._engine, heard, played, out)
        self._dtype, self._flat = given.dtype, given.ndim == 1
        if self._learner is not None:
            self._learner.nudge()
        self._busy_s += time.perf_counter() - began
        return from_frames(out, given.dtype).reshape(given.shape)

    def flush(self) -> NDArray[Any]:
        """Return the last `latency` frames, by feeding as many of silence."""
        mic = np.zeros(self.latency if self._flat else (self.latency, self._microphones), self._dtype)
        return self.process(mic, np.zeros((self.latency, self._loudspeakers), np.float32))

    def reset(self) -> None:
        """Forget the stream so far. What has been learnt is saved, and used from now on."""
        self.close()
        if self._learn is not None and self._learn.exists():
            self._bank = open_bank(self._learn)
        self._engine = assemble(self._config, self._rate, self._loudspeakers, self._microphones, self._bank)
        self._busy_s, self._dtype, self._flat = 0.0, np.dtype(np.float32), self._microphones == 1
        nothing = np.zeros((0, 1), np.float32)
        if self._learn is not None:
            self._learner = Learner(self._learn, self._engine.adaptive[0], self._rate, self._config.learn_limit)
        self._stream: Callable[..., None] = prepare(stream, self._engine, nothing, nothing, nothing)

    def close(self) -> None:
        """Save what has been learnt. Without `learn` there is nothing to do."""
        if self._learner is not None:
            self._learner.close()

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
    heard, played = np.asarray(mic), np.asarray(far_end)
    loudspeakers = channel_count(played)
    with EchoCanceller(sample_rate, loudspeakers, channel_count(heard), bank, config, learn=learn) as canceller:
        fitted = fit_frames(to_frames(played, loudspeakers, "far_end"), len(np.atleast_1d(heard)))
        return np.concatenate([canceller.process(heard, fitted), canceller.flush()])[canceller.latency :]
