"""rtaec in a Pipecat pipeline: an input filter, and a processor that hands it the bot's output."""

import inspect
import logging
import os
from collections.abc import Awaitable, Callable

from rtaec.agents.hooks import Hooks, require_hooks, unsupported
from rtaec.agents.link import AgentLink
from rtaec.config import ConfigLike
from rtaec.engine.stats import Stats
from rtaec.errors import require

require("pipecat", "pipecat", "rtaec.pipecat")
require_hooks(
    "pipecat-ai",
    "pipecat",
    {
        "pipecat.audio.filters.base_audio_filter:BaseAudioFilter": ["start", "stop", "process_frame", "filter"],
        "pipecat.processors.frame_processor:FrameProcessor": ["previous", "next"],
        "pipecat.transports.base_output:BaseOutputTransport": ["write_frame or write_audio_frame"],
    },
)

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


def _writing_method(transport: BaseOutputTransport) -> str:
    """From Pipecat 1.19 on, audio goes to `write_audio_frame` only in a transport that still overrides that."""
    ours, base = (getattr(kind, "write_audio_frame", None) for kind in (type(transport), BaseOutputTransport))
    return "write_frame" if ours is base and hasattr(BaseOutputTransport, "write_frame") else "write_audio_frame"


def _is_bots_audio(frame: frames.Frame) -> bool:
    """Another destination is another track, which the caller may not be playing."""
    return isinstance(frame, frames.OutputAudioRawFrame) and frame.transport_destination is None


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
        self._link, self._hooks, self._delivered = link, Hooks(), True
        self._connected = False
        self._awaits_write = False  # no audio can reach the tap before the transport has written some

    def _transport(self, side: str) -> BaseOutputTransport | None:
        processor = getattr(self, side)
        while not (processor is None or isinstance(processor, BaseOutputTransport)):
            processor = getattr(processor, side)
        return processor

    def connect(self) -> None:
        if self.previous is None and self.next is None:
            logging.getLogger("rtaec").warning(
                "far_end_tap is in no pipeline, so no echo is cancelled; put it after transport.output()"
            )
        if (transport := self._transport("previous") or self._transport("next")) is not None:
            self._awaits_write = not self._connected and transport is self._transport("previous")
            self._connected = True
            self._hooks.around(transport, _writing_method(transport), self._write)

    async def _write(self, write: Callable[[frames.Frame], Awaitable[bool]], frame: frames.Frame) -> bool:
        """While the client is away nothing is delivered, and a mixer then writes as fast as it can."""
        if not _is_bots_audio(frame):
            return await write(frame)
        self._awaits_write = False
        if expected := self._delivered:
            self._play(frame)
        delivered = await write(frame)
        self._delivered = delivered is not False
        if self._delivered and not expected:
            self._play(frame)
        elif expected and not self._delivered:
            self._link.interrupt(0.0)
        return delivered

    def _play(self, frame: frames.OutputAudioRawFrame) -> None:
        self._link.play(frame.audio, frame.sample_rate, frame.num_channels)

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            self._link.interrupt()
        elif _is_bots_audio(frame) and not self._connected:
            self._play(frame)
        elif _is_bots_audio(frame) and self._awaits_write and direction is FrameDirection.DOWNSTREAM:
            self._awaits_write = False
            error = unsupported("pipecat-ai", "pipecat", "its transport writes audio in a way that rtaec does not hear")
            logging.getLogger("rtaec").error("%s", error)
            await self.push_error(str(error), error)
        await self.push_frame(frame, direction)
