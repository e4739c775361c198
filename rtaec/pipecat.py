"""rtaec in a Pipecat pipeline: an input filter, and a processor that hands it the bot's output."""

import asyncio
import logging
import os

import numpy as np
from numpy.typing import NDArray

from rtaec.canceller import EchoCanceller
from rtaec.config import ConfigLike
from rtaec.errors import RtaecError, require
from rtaec.samples import Resampler, fit_frames, to_frames
from rtaec.stats import Stats

require("pipecat", "pipecat", "rtaec.pipecat")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter  # noqa: E402
from pipecat.frames.frames import FilterControlFrame, FilterEnableFrame, Frame, OutputAudioRawFrame  # noqa: E402
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor  # noqa: E402

WAITING_S = 2.0  # of far end kept while no input arrives; older audio has long been played


class EchoFilter(BaseAudioFilter):
    """Give this to the transport as `audio_in_filter`, and put `far_end_tap` after `transport.output()`.

    The input must be mono. The output transport passes on only what it has really played, so an
    interruption needs no special care.
    """

    def __init__(
        self,
        *,
        bank: str | os.PathLike[str] | None = None,
        config: ConfigLike = None,
        learn: str | os.PathLike[str] | None = None,
    ) -> None:
        self._bank, self._config, self._learn, self._enabled = bank, config, learn, True
        self._canceller: EchoCanceller | None = None
        self._waiting: NDArray[np.float32] = np.zeros((0, 1), np.float32)
        self._resamplers: dict[int, Resampler] = {}
        self.far_end_tap: FrameProcessor = _FarEndTap(self)

    @property
    def stats(self) -> Stats:
        if self._canceller is None:
            raise RtaecError("the filter has not started; pass it to the transport as audio_in_filter")
        return self._canceller.stats

    async def start(self, sample_rate: int) -> None:
        self._canceller = await asyncio.to_thread(
            EchoCanceller, sample_rate, 1, 1, self._bank, self._config, learn=self._learn
        )

    async def stop(self) -> None:
        if self._canceller is not None:
            await asyncio.to_thread(self._canceller.close)
            for warning in self._canceller.stats.warnings:
                logging.getLogger("rtaec").warning("%s", warning)

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        if self._canceller is None:
            return audio
        mic = np.frombuffer(audio, np.int16)
        far_end, self._waiting = fit_frames(self._waiting, len(mic)), self._waiting[len(mic) :]
        clean = self._canceller.process(mic, far_end)
        return clean.tobytes() if self._enabled else audio

    def _played(self, frame: OutputAudioRawFrame) -> None:
        if self._canceller is None:
            return
        rate, samples = (
            self._canceller.sample_rate,
            np.frombuffer(frame.audio, np.int16).reshape(-1, frame.num_channels),
        )
        mono = to_frames(samples, frame.num_channels, "the bot's audio").mean(1, keepdims=True)
        if frame.sample_rate not in self._resamplers:
            self._resamplers[frame.sample_rate] = Resampler(frame.sample_rate, rate, 1)
        played = self._resamplers[frame.sample_rate].convert(mono, last=False)
        self._waiting = np.concatenate([self._waiting, played])[-round(WAITING_S * rate) :]


class _FarEndTap(FrameProcessor):
    def __init__(self, echo_filter: EchoFilter) -> None:
        super().__init__(enable_direct_mode=True)
        self._echo_filter = echo_filter

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, OutputAudioRawFrame):
            self._echo_filter._played(frame)
        await self.push_frame(frame, direction)
