"""One stream's engine and its learner: what `EchoCanceller`, live audio and the benchmark all run."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.file import Bank, open_bank
from rtaec.bank.learn import Learner
from rtaec.bank.named import find_bank
from rtaec.config import Config, ConfigLike, as_config, output_channels
from rtaec.dsp.delay.states import expect_kind
from rtaec.dsp.delay.tracker import expect_jump
from rtaec.dsp.far_end.kinds import CAPTURED
from rtaec.dsp.readings import Readings
from rtaec.dsp.step import stream
from rtaec.engine.adviser import Adviser
from rtaec.engine.building import assemble, check_bank, check_keys_together, check_stream
from rtaec.engine.capture import Capture
from rtaec.engine.pcm import Converter
from rtaec.engine.stats import Stats, make_stats
from rtaec.engine.timeline import Timeline
from rtaec.errors import InputError
from rtaec.jit.kernels import prepare
from rtaec.notices import Notice
from rtaec.support.safe_writing import check_output


def check_settings(
    config: Config, loudspeakers: int, bank: str | os.PathLike[str] | None, learn: str | os.PathLike[str] | None
) -> Bank | None:
    """Refuse what is wrong at any rate, without compiling. Returns `bank`, opened."""
    check_keys_together(config)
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
        self.reset()
        self.converter = Converter()

    def reset(self) -> None:
        self.close()
        if self._learn is not None and self._learn.exists():
            self._bank = open_bank(self._learn, replaceable=True)
        form = self.sample_rate, self.loudspeakers, self.microphones
        self.engine = assemble(self.config, *form, self._bank, learning=self._learn is not None)
        self.timeline = Timeline(self.engine, self.sample_rate)
        if self._learn is not None:
            self._learner = Learner(self._learn, self.engine.snapshots(), self.sample_rate, self.config.learn_limit)
        self.capture: Capture | None = None  # set by the first piece of a captured far end
        self._adviser = Adviser(self.engine, self.sample_rate)
        self._stream, self._talking = prepare(stream), self.engine.meters.talking

    def close(self) -> None:
        if self._learner is not None:
            self._learner.close()

    def expect_capture(self) -> None:
        """The far end is a capture of the system's audio, and may come after its echo. For the stream's thread."""
        for default in self.engine.default:
            expect_kind(default.tracker, CAPTURED)

    def _take_capture(self, capture: Capture, count: int) -> NDArray[np.float32]:
        far_end, laid = capture.take(count)
        if laid:
            self.timeline.stand_by()
            self.expect_capture()
            prepare(expect_jump)(self.engine.default[0].tracker)
        return far_end

    def process(self, mic: NDArray[np.float32], far_end: NDArray[np.float32] | None = None) -> NDArray[np.float32]:
        """Without `far_end`, that comes from the capture if there is one, and else from the timeline."""
        out = np.empty((len(mic), self.outputs), np.float32)
        if far_end is None and self.capture is not None:
            far_end = self._take_capture(self.capture, len(mic))
        if far_end is not None:
            self.timeline.stand_by()
            self._stream(self.engine, mic, far_end, out)
        elif self.engine.paper:  # nothing can be queued
            self._stream(self.engine, mic, np.zeros((len(mic), self.loudspeakers), np.float32), out)
        else:
            done, timeline = 0, self.timeline
            while done < len(mic):
                piece = mic[done : done + timeline.stride]
                timeline.feed(len(piece))
                done += self._stream(self.engine, piece, timeline.nothing, out[done:])
        if self._learner is not None:
            self._learner.nudge()
        return out

    def flush(self) -> NDArray[np.float32]:
        pieces = list[NDArray[np.float32]]()
        while (left := self.latency - sum(map(len, pieces))) > 0:  # the latency may grow meanwhile
            pieces.append(
                self.process(*(np.zeros((left, n), np.float32) for n in (self.microphones, self.loudspeakers)))
            )
        return np.concatenate(pieces)

    def warnings(self, readings: Readings) -> list[Notice]:
        unsaved = None if self._learner is None else self._learner.warning
        return self._adviser.warnings(readings) + ([unsaved] if unsaved else [])

    def stats(self, busy_s: float) -> Stats:
        return make_stats(readings := self.engine.readings(), self.warnings(readings), self.sample_rate, busy_s)

    @property
    def talking(self) -> bool:
        return self._talking.on

    @property
    def latency(self) -> int:
        return self.engine.latency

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
        readings = self.engine.readings()
        return float(readings.path.first_tap - readings.mic_delay)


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
