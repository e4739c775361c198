"""rtaec in a Pipecat pipeline: an input filter, and a processor that hands it the bot's output."""

import inspect
import logging
import os
from collections.abc import Iterator

from rtaec.agents.link import AgentLink
from rtaec.config import ConfigLike
from rtaec.engine.stats import Stats
from rtaec.errors import require

require("pipecat", "pipecat", "rtaec.pipecat")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter  # noqa: E402
from pipecat.frames import frames  # noqa: E402
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor  # noqa: E402
from pipecat.transports.base_output import BaseOutputTransport  # noqa: E402

CALLERS = 6  # searched for the frame: the transport, and any filters that wrap this one


def _frame_being_filtered() -> frames.InputAudioRawFrame | None:
    """A filter is given bytes alone. Whose they are, their channels and their time stamp are with its caller."""
    caller = inspect.currentframe()
    for _ in range(CALLERS):
        if (caller := caller and caller.f_back) is None:
            break
        if isinstance(frame := caller.f_locals.get("frame"), frames.InputAudioRawFrame):
            return frame
    return None


class EchoFilter(BaseAudioFilter):
    """Give this to the transport as `audio_in_filter`, and put `far_end_tap` after `transport.output()`."""

    def __init__(
        self,
        *,
        bank: str | os.PathLike[str] | None = None,
        config: ConfigLike = None,
        learn: str | os.PathLike[str] | None = None,
    ) -> None:
        self._link, self._enabled, self._rate = AgentLink(bank, config, learn), True, 0
        self._tap = _FarEndTap(self._link)
        self.far_end_tap: FrameProcessor = self._tap

    @property
    def stats(self) -> Stats:
        return self._link.stats

    @property
    def talking(self) -> bool:
        """Someone is saying words."""
        return self._link.talking

    async def start(self, sample_rate: int) -> None:
        self._rate = sample_rate
        self._tap.connect()
        await self._link.prepare(sample_rate, 1)

    async def stop(self) -> None:
        self._rate = 0
        await self._link.stop()

    async def process_frame(self, frame: frames.FilterControlFrame) -> None:
        if isinstance(frame, frames.FilterEnableFrame):
            self._enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        if not self._rate:
            return audio
        if (given := _frame_being_filtered()) is None:
            clean = await self._link.hear(audio, self._rate, 1)
        else:
            who = getattr(given, "user_id", None), given.transport_source
            clean = await self._link.hear(audio, given.sample_rate, given.num_channels, who, given.pts)
        return clean if self._enabled else audio


class _FarEndTap(FrameProcessor):
    """An output transport mixes, filters and drops audio, and passes it on only once it has been played.

    So the tap listens to what the transport beside it writes. Without one, it takes the frames that pass through it.
    """

    def __init__(self, link: AgentLink) -> None:
        super().__init__(enable_direct_mode=True)
        self._link, self._delivered = link, True
        self._transport: BaseOutputTransport | None = None

    def _neighbours(self) -> Iterator[FrameProcessor]:
        for side in ("previous", "next"):
            processor = self
            while (processor := getattr(processor, side)) is not None:
                yield processor

    def connect(self) -> None:
        if self.previous is None and self.next is None:
            logging.getLogger("rtaec").warning(
                "far_end_tap is in no pipeline, so no echo is cancelled; put it after transport.output()"
            )
        transport = next((each for each in self._neighbours() if isinstance(each, BaseOutputTransport)), None)
        if transport is not None and transport is not self._transport:
            self._transport, self._write = transport, transport.write_audio_frame
            transport.write_audio_frame = self._write_audio_frame

    async def _write_audio_frame(self, frame: frames.OutputAudioRawFrame) -> bool:
        """While the client is away nothing is delivered, and a mixer then writes as fast as it can."""
        if frame.transport_destination is not None:
            return bool(await self._write(frame))
        if expected := self._delivered:
            self._play(frame)
        delivered = await self._write(frame)
        self._delivered = delivered is not False
        if self._delivered and not expected:
            self._play(frame)
        elif expected and not self._delivered:
            self._link.interrupt(0.0)
        return bool(delivered)

    def _play(self, frame: frames.OutputAudioRawFrame) -> None:
        self._link.play(frame.audio, frame.sample_rate, frame.num_channels)

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            self._link.interrupt()
        elif isinstance(frame, frames.OutputAudioRawFrame) and not (self._transport or frame.transport_destination):
            self._play(frame)
        await self.push_frame(frame, direction)
