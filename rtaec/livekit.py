"""rtaec in a LiveKit agent: one call cleans a session's audio input, and listens to its output."""

import asyncio
import logging
import os
import weakref
from collections.abc import Callable
from typing import Any

from rtaec.agents.link import AgentLink
from rtaec.canceller import EchoCanceller
from rtaec.config import ConfigLike
from rtaec.engine.stats import Stats
from rtaec.errors import InputError, require

require("livekit.agents", "livekit", "rtaec.livekit")

from livekit import rtc  # noqa: E402
from livekit.agents import AgentSession  # noqa: E402
from livekit.agents.voice.io import AudioInput, AudioOutput  # noqa: E402

_NO_AUDIO = "the session has no audio input or no audio output, so there is no echo to cancel; enable both"
_attached: "weakref.WeakSet[AgentSession]" = weakref.WeakSet()


def _before(target: object, method: str, action: Callable[..., None]) -> None:
    """Have `action` run first whenever this object's method is called."""
    original = getattr(target, method)

    def both(*arguments: Any, **keys: Any) -> Any:
        action(*arguments, **keys)
        return original(*arguments, **keys)

    setattr(target, method, both)


def _chain(first: Any, step: str) -> list[Any]:
    return [] if first is None else [first, *_chain(getattr(first, step), step)]


class _CleanInput(AudioInput):
    def __init__(self, session: AgentSession, link: AgentLink) -> None:
        super().__init__(label="rtaec")
        self._session, self._link = session, link
        self._source: AudioInput | None = None
        self._sink: AudioOutput | None = None
        self._stopping: asyncio.Future[None] | None = None

    @property
    def stats(self) -> Stats:
        return self._link.stats

    @property
    def talking(self) -> bool:
        """Someone is saying words."""
        return self._link.talking

    @property
    def source(self) -> AudioInput | None:
        return self._source

    async def __anext__(self) -> rtc.AudioFrame:
        frame = await super().__anext__()
        clean = await self._link.hear(frame.data.tobytes(), frame.sample_rate, frame.num_channels)
        return rtc.AudioFrame(clean, frame.sample_rate, frame.num_channels, frame.samples_per_channel)

    def _connect(self, event: object = None) -> None:
        """A session gets its input and output as it starts, and may get others later."""
        inputs, outputs = (
            _chain(self._session.input.audio, "source"),
            _chain(self._session.output.audio, "next_in_chain"),
        )
        if inputs and self not in inputs:
            self._source = inputs[0]
            self._session.input.audio = self
        if outputs and outputs[-1] is not self._sink:
            self._sink = outputs[-1]
            self._listen(self._sink)
        if getattr(event, "old_state", None) == "initializing" and not (inputs and outputs):
            logging.getLogger("rtaec").warning(_NO_AUDIO)

    def _listen(self, sink: AudioOutput) -> None:
        """A reply keeps the output that it began with, so a new link in the chain would miss a greeting."""
        link = self._link

        def play(frame: rtc.AudioFrame) -> None:
            link.play(frame.data.tobytes(), frame.sample_rate, frame.num_channels)

        if (track := getattr(sink, "_audio_source", None)) is not None:  # a room's, which gets just what is sent
            _before(track, "capture_frame", play)
            _before(track, "clear_queue", link.interrupt)
        else:
            _before(sink, "capture_frame", play)
            _before(sink, "clear_buffer", link.interrupt)
            _before(sink, "resume", link.resume)
            _before(sink, "pause", link.pause if sink.can_pause else lambda: None)

    def _stop(self, _event: object) -> None:
        self._stopping = asyncio.ensure_future(self._link.stop())


def attach(
    session: AgentSession,
    *,
    bank: str | os.PathLike[str] | None = None,
    config: ConfigLike = None,
    learn: str | os.PathLike[str] | None = None,
) -> _CleanInput:
    """Remove the agent's own voice from what it hears. Call it before `session.start`, or right after.

    Returns the session's new input, which has `stats`.
    """
    if session in _attached:
        raise InputError("rtaec is already attached to this session; call attach once")
    if session.agent_state != "initializing" and None in (session.input.audio, session.output.audio):
        raise InputError(_NO_AUDIO)
    clean = _CleanInput(session, AgentLink(bank, config, learn))
    _attached.add(session)
    clean._connect()
    session.on("speech_created", clean._connect)
    session.on("agent_state_changed", clean._connect)
    session.on("close", clean._stop)
    return clean


def prewarm(_process: object = None) -> None:
    """Load the compiled code before a call. Give it to a worker as its `setup_fnc` or `prewarm_fnc`."""
    EchoCanceller()
