"""One stream's engine and its learner: what `EchoCanceller`, live audio and the benchmark all run."""

import math
import os
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.file import Bank, open_bank
from rtaec.bank.learn import Learner
from rtaec.bank.named import find_bank
from rtaec.config import Config, ConfigLike, as_config, output_channels, overridden
from rtaec.dsp.delay.states import expect_kind
from rtaec.dsp.far_end.kinds import CAPTURED
from rtaec.dsp.maths.pcm import narrow, widen
from rtaec.dsp.mic_delay import MOST_ADDED_S
from rtaec.dsp.readings import Readings
from rtaec.dsp.settings import KEYS
from rtaec.dsp.statistics import take_readings
from rtaec.dsp.stream import change_setting, flush, latency, process, process_pcm, reset, slip
from rtaec.engine import producer
from rtaec.engine.building import assemble, check_bank, check_keys_together, check_stream
from rtaec.engine.pcm import Converter
from rtaec.engine.producer import Producer
from rtaec.engine.stats import Stats, make_stats
from rtaec.engine.warnings import sentences
from rtaec.engine.warnings.adviser import Adviser
from rtaec.errors import InputError
from rtaec.jit.kernels import prepare, prepare_all
from rtaec.notices import Notice
from rtaec.support.safe_writing import check_output

_KERNELS = process, process_pcm, flush, reset, slip, latency, change_setting, take_readings, widen, narrow
_NO_SAMPLES = np.zeros(0, np.int16)


def changed(config: Config, keys: Mapping[str, Any]) -> Config:
    """`config` with `keys`, which must be among those that can change in mid-stream."""
    for key in keys:
        if key not in KEYS:
            fault = "cannot change in mid-stream" if key in vars(config) else "is no setting"
            raise InputError(
                f"{key} {fault}; set changes {', '.join(KEYS)}, and for any other key make a new canceller"
            )
    config = overridden(config, keys, "set")
    check_keys_together(config)
    return config


def check_settings(
    config: Config, loudspeakers: int, bank: str | os.PathLike[str] | None, learn: str | os.PathLike[str] | None
) -> Bank | None:
    """Refuse what is wrong at any rate, without compiling. Returns `bank`, opened."""
    check_keys_together(config)
    for name, path in (("bank", bank), ("learn", learn)):
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(
                f"{name} must be the path of a bank, not a value of type {type(path).__name__}; "
                "rtaec bank import makes one from impulse responses in a file"
            )
    if learn is not None and bank is not None:
        raise InputError("give either a bank or a bank to learn; rtaec bank merge joins two into one")
    if learn is not None and config.method == "published":
        raise InputError("the paper preset cannot learn a bank; use the default preset")
    if learn is not None:
        check_output(Path(learn))
        if Path(learn).exists():
            check_bank(open_bank(Path(learn), replaceable=True), loudspeakers)
    return None if bank is None else check_bank(find_bank(bank), loudspeakers)


class Core:
    """Takes float32 (frames, channels) arrays, and does not check them."""

    def __init__(
        self, sample_rate: int, loudspeakers: int, microphones: int,
        bank: str | os.PathLike[str] | None, config: ConfigLike, learn: str | os.PathLike[str] | None,
    ) -> None:  # fmt: skip
        self.config = as_config(config)
        check_stream(self.config, sample_rate, loudspeakers, microphones)
        self._bank = check_settings(self.config, loudspeakers, bank, learn)
        self.sample_rate, self.loudspeakers, self.microphones = int(sample_rate), int(loudspeakers), int(microphones)
        self.outputs = output_channels(self.config, self.microphones)
        self._learn = None if learn is None else Path(learn)
        self._learner: Learner | None = None
        self._setting = threading.Lock()
        self._nothing = np.zeros((0, self.loudspeakers), np.float32)
        self._build()
        self.converter = Converter()

    def _build(self) -> None:
        if self._learn is not None and self._learn.exists():
            self._bank = open_bank(self._learn, replaceable=True)
        form = self.sample_rate, self.loudspeakers, self.microphones
        with self._setting:
            self.stream = assemble(self.config, *form, self._bank, learning=self._learn is not None)
        self.engine, self._talking = self.stream.engine, self.stream.engine.meters.talking
        self._adviser = Adviser(self.engine)
        Readings()  # kernels are loaded only for the kinds of state that exist
        prepare_all(*_KERNELS, *producer.KERNELS, *sentences.KERNELS)  # now, so that no call waits for the compiler
        self._process, self._process_pcm, self._latency = prepare(process), prepare(process_pcm), prepare(latency)
        self.far_end = Producer(self.stream.sender)
        if self._learn is not None:
            self._learner = Learner(self._learn, self.engine.snapshots(), self.sample_rate, self.config.learn_limit)
            self._learner.end_with(self)

    def reset(self) -> None:
        """A stream that learns is built anew, around the bank as it is now."""
        if self._learner is not None:
            self._learner.close()
            self._build()
            return
        with self.far_end.lock:
            reset(self.stream)
            self.far_end.free_spent()
        self._adviser = Adviser(self.engine)

    def set(self, keys: Mapping[str, Any]) -> None:
        """From any thread. Nothing changes unless all of `keys` are valid."""
        with self._setting:
            self.config = changed(self.config, keys)
            for key in keys:
                value = getattr(self.config, key)
                change_setting(self.stream, KEYS.index(key), math.nan if value is None else value)

    def close(self) -> None:
        if self._learner is not None:
            self._learner.close()

    def expect_capture(self) -> None:
        """The far end is a capture of the system's audio, and may come after its echo. For the stream's thread."""
        for default in self.engine.default:
            expect_kind(default.tracker, CAPTURED)

    def process(self, mic: NDArray[np.float32], far_end: NDArray[np.float32] | None = None) -> NDArray[np.float32]:
        """Without `far_end`, that comes from the inbox."""
        out = np.empty((len(mic), self.outputs), np.float32)
        self._process(self.stream, mic, self._nothing if far_end is None else far_end, out)
        if self._learner is not None:
            self._learner.nudge()
        return out

    def process_pcm(self, mic: NDArray[np.int16], far_end: NDArray[np.int16] | None = None) -> NDArray[np.int16]:
        """The same for interleaved samples, in vectors that are contiguous."""
        out = np.empty(len(mic) // self.microphones * self.outputs, np.int16)
        self._process_pcm(self.stream, mic, _NO_SAMPLES if far_end is None else far_end, out)
        if self._learner is not None:
            self._learner.nudge()
        return out

    def flush(self) -> NDArray[np.float32]:
        out = np.empty((self.latency + round(MOST_ADDED_S * self.sample_rate), self.outputs), np.float32)
        return out[: flush(self.stream, out, 0)].copy()

    def slip(self, frames: int) -> None:
        """A hint for a queued far end: the microphone has lost so many frames, or gained them if they are negative."""
        slip(self.stream, frames)

    def readings(self) -> Readings:
        take_readings(self.stream, readings := Readings())
        return readings

    def warnings(self, readings: Readings) -> list[Notice]:
        unsaved = None if self._learner is None else self._learner.warning
        return self._adviser.warnings(readings) + ([unsaved] if unsaved else [])

    def stats(self, busy_s: float) -> Stats:
        return make_stats(readings := self.readings(), self.warnings(readings), busy_s)

    @property
    def talking(self) -> bool:
        return self._talking.on

    @property
    def latency(self) -> int:
        return int(self._latency(self.stream))

    @property
    def missing(self) -> int:
        """Frames that would complete the block which has been begun."""
        return -self.engine.filled % self.engine.mic.shape[1]

    @property
    def is_following(self) -> bool:
        return any(default.trusted for default in self.engine.default)

    @property
    def bank_path(self) -> Path | None:
        return None if self._bank is None else self._bank.path

    @property
    def impulse_response(self) -> NDArray[np.float32]:
        return np.stack(self.engine.canceller.responses())

    @property
    def response_delay(self) -> float:
        return self.readings().response_delay


class Aligner:
    """Takes a core's output, in pieces from its start, and drops the latency and any later growth of it."""

    def __init__(self, core: Core) -> None:
        self._engine, self._position = core.engine, 0
        self._opening = core.latency - sum(length for _, length in core.engine.gaps())

    def __call__(self, piece: NDArray[Any]) -> NDArray[Any]:
        start, self._position = self._position, self._position + len(piece)
        for first, length in reversed([(0, self._opening), *self._engine.gaps()]):
            if first < self._position and first + length > start:
                piece = np.concatenate([piece[: max(0, first - start)], piece[first + length - start :]])
        return piece
