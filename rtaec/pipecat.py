"""rtaec in a Pipecat pipeline: an input filter, and a processor that hands it the bot's output."""

import dataclasses
import os

from rtaec.agents.link import AgentLink
from rtaec.config import ConfigLike
from rtaec.engine.stats import Stats
from rtaec.errors import require

require("pipecat", "pipecat", "rtaec.pipecat")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter  # noqa: E402
from pipecat.frames.frames import FilterControlFrame, FilterEnableFrame, Frame, InterruptionFrame, OutputAudioRawFrame  # noqa: E402
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor  # noqa: E402
from pipecat.transports.base_output import BaseOutputTransport  # noqa: E402

CUSHION_MS = 60.0  # for audio that is seen only behind the transport: its 40 ms write, and an input frame


class EchoFilter(BaseAudioFilter):
    """Give this to the transport as `audio_in_filter`, and put `far_end_tap` after `transport.output()`.

    The input must be mono.
    """

    def __init__(
        self,
        *,
        bank: str | os.PathLike[str] | None = None,
        config: ConfigLike = None,
        learn: str | os.PathLike[str] | None = None,
    ) -> None:
        self._link, self._enabled = AgentLink(bank, config, learn), True
        self._tap = _FarEndTap(self._link)
        self.far_end_tap: FrameProcessor = self._tap

    @property
    def stats(self) -> Stats:
        return self._link.stats

    async def start(self, sample_rate: int) -> None:
        if not self._tap.listen_early():
            config = self._link.config
            self._link.config = dataclasses.replace(config, mic_delay_ms=max(config.mic_delay_ms, CUSHION_MS))
        await self._link.start(sample_rate, 1)

    async def stop(self) -> None:
        await self._link.stop()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        clean = self._link.hear(audio)
        return clean if self._enabled else audio


class _FarEndTap(FrameProcessor):
    """An output transport passes audio on only once it has been played, which is too late for a canceller.

    So the tap listens to what goes into the transport before it, unless that transport changes the audio.
    """

    def __init__(self, link: AgentLink) -> None:
        super().__init__(enable_direct_mode=True)
        self._link, self._source, self._behind = link, self, False

    def listen_early(self) -> bool:
        """False if it has to make do with what has been played."""
        transport = self.previous
        while transport is not None and not isinstance(transport, BaseOutputTransport):
            transport = transport.previous
        if transport is not None and self._source is self:
            params = getattr(transport, "_params", None)
            self._behind = any(getattr(params, name, None) for name in ("audio_out_mixer", "audio_out_filter"))
            if not self._behind:
                self._source = transport
                transport.add_event_handler("on_before_process_frame", self._observe)
        return not self._behind

    async def _observe(self, source: FrameProcessor, frame: Frame) -> None:
        if source is not self._source:
            return
        if isinstance(frame, OutputAudioRawFrame) and frame.transport_destination is None:
            self._link.play(frame.audio, frame.sample_rate, frame.num_channels, getattr(frame, "interruptible", True))
        elif isinstance(frame, InterruptionFrame) and not self._behind:
            self._link.interrupt()

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        await self._observe(self, frame)
        await self.push_frame(frame, direction)
