"""One stream's engine and its learner: what `EchoCanceller`, live audio and the benchmark all run."""

import dataclasses
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtaec.assembly import assemble, check_stream
from rtaec.bank.file import open_bank
from rtaec.bank.learn import Learner
from rtaec.bank.named import find_bank
from rtaec.config import ConfigLike, as_config
from rtaec.dsp.step import stream
from rtaec.errors import InputError
from rtaec.jit.kernels import prepare
from rtaec.stats import Stats, make_stats


class Core:
    """Takes float32 (frames, channels) arrays, and does not check them."""

    def __init__(
        self, sample_rate: int, loudspeakers: int, microphones: int,
        bank: str | os.PathLike[str] | None, config: ConfigLike, learn: str | os.PathLike[str] | None,
    ) -> None:  # fmt: skip
        self.config = as_config(config)
        check_stream(self.config, sample_rate, loudspeakers, microphones)
        if learn is not None and bank is not None:
            raise InputError("give either a bank or a bank to learn; rtaec bank merge joins two into one")
        if learn is not None and self.config.method == "published":
            raise InputError("the paper preset cannot learn a bank; use the default preset")
        self.sample_rate, self.loudspeakers, self.microphones = int(sample_rate), int(loudspeakers), int(microphones)
        self._bank = None if bank is None else find_bank(bank)
        self._learn = None if learn is None else Path(learn)
        self._learner: Learner | None = None
        self.reset()

    def reset(self) -> None:
        self.close()
        if self._learn is not None and self._learn.exists():
            self._bank = open_bank(self._learn)
        form = self.sample_rate, self.loudspeakers, self.microphones
        self.engine = assemble(self.config, *form, self._bank, learning=self._learn is not None)
        if self._learn is not None:
            self._learner = Learner(self._learn, self.engine.snapshots(), self.sample_rate, self.config.learn_limit)
        self._stream = prepare(stream)

    def close(self) -> None:
        if self._learner is not None:
            self._learner.close()

    def process(self, mic: NDArray[np.float32], far_end: NDArray[np.float32]) -> NDArray[np.float32]:
        out = np.empty(mic.shape, np.float32)
        self._stream(self.engine, mic, far_end, out)
        if self._learner is not None:
            self._learner.nudge()
        return out

    def flush(self) -> NDArray[np.float32]:
        return self.process(*(np.zeros((self.latency, n), np.float32) for n in (self.microphones, self.loudspeakers)))

    def stats(self, busy_s: float) -> Stats:
        stats = make_stats(self.engine.readings(), self.sample_rate, busy_s)
        if self._learner is None or self._learner.warning is None:
            return stats
        return dataclasses.replace(stats, warnings=(*stats.warnings, self._learner.warning))

    @property
    def latency(self) -> int:
        return self.engine.latency

    @property
    def bank_path(self) -> Path | None:
        return None if self._bank is None else self._bank.path

    @property
    def impulse_response(self) -> NDArray[np.float32]:
        return np.stack(self.engine.canceller.responses())

    @property
    def response_delay(self) -> float:
        readings = self.engine.readings()
        return float(readings.path.first_tap - readings.mic_delay)
