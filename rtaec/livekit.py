"""rtaec in a LiveKit agent: one call wraps a session's audio input and output."""

import asyncio
import os

from rtaec.agents.link import AgentLink
from rtaec.config import ConfigLike
from rtaec.engine.stats import Stats
from rtaec.errors import InputError, require

require("livekit.agents", "livekit", "rtaec.livekit")

from livekit import rtc  # noqa: E402
from livekit.agents import AgentSession  # noqa: E402
from livekit.agents.voice.io import AudioInput, AudioOutput, AudioOutputCapabilities  # noqa: E402

# A paused sink may play out or drop what it has passed on, up to 200 ms in a room, and then resumes further on than it
# was. The far end gets this much of a head start, so that it still comes before its echo.
HEAD_START_S = 0.25


class _CleanInput(AudioInput):
    def __init__(self, source: AudioInput, link: AgentLink) -> None:
        super().__init__(label="rtaec", source=source)
        self._link = link
        self._stopping: asyncio.Future[None] | None = None

    @property
    def stats(self) -> Stats:
        return self._link.stats

    async def __anext__(self) -> rtc.AudioFrame:
        frame = await super().__anext__()
        await self._link.start(frame.sample_rate, frame.num_channels)
        clean = self._link.hear(frame.data.tobytes())
        return rtc.AudioFrame(clean, frame.sample_rate, frame.num_channels, frame.samples_per_channel)

    def _stop(self, _event: object) -> None:
        self._stopping = asyncio.ensure_future(self._link.stop())


class _TappedOutput(AudioOutput):
    def __init__(self, sink: AudioOutput, link: AgentLink) -> None:
        capabilities = AudioOutputCapabilities(pause=True)
        super().__init__(label="rtaec", capabilities=capabilities, next_in_chain=sink, sample_rate=sink.sample_rate)
        self._link = link
        self._resuming: asyncio.TimerHandle | None = None

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await super().capture_frame(frame)
        self._link.play(frame.data.tobytes(), frame.sample_rate, frame.num_channels)
        await self.next_in_chain.capture_frame(frame)

    def flush(self) -> None:
        super().flush()
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._link.interrupt()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        if self._resuming is not None:
            self._resuming.cancel()
        if self.can_pause:
            self._link.pause()
        self._resuming = None
        super().pause()

    def resume(self) -> None:
        if self._link.resume():
            self._resuming = asyncio.get_running_loop().call_later(HEAD_START_S, self._resume_sink)
        elif self._resuming is None:
            self._resume_sink()

    def _resume_sink(self) -> None:
        self._resuming = None
        super().resume()


def attach(
    session: AgentSession,
    *,
    bank: str | os.PathLike[str] | None = None,
    config: ConfigLike = None,
    learn: str | os.PathLike[str] | None = None,
) -> _CleanInput:
    """Remove the agent's own voice from what it hears. Returns the session's new input, which has `stats`."""
    if session.input.audio is None or session.output.audio is None:
        raise InputError("the session has no audio input or output yet; call attach after session.start")
    if isinstance(session.input.audio, _CleanInput):
        raise InputError("rtaec is already attached to this session; call attach once")
    link = AgentLink(bank, config, learn)
    clean = session.input.audio = _CleanInput(session.input.audio, link)
    session.output.audio = _TappedOutput(session.output.audio, link)
    session.on("close", clean._stop)
    return clean
