"""rtaec in a LiveKit agent: one call cleans a session's audio input, and listens to its output."""

import asyncio
import logging
import os
import weakref
from collections.abc import Callable
from typing import Any

from rtaec.agents.hooks import Hooks, require_hooks
from rtaec.agents.link import AgentLink
from rtaec.canceller import EchoCanceller
from rtaec.config import ConfigLike
from rtaec.engine.stats import Stats
from rtaec.errors import InputError, require

require("livekit.agents", "livekit", "rtaec.livekit")
require_hooks(
    "livekit-agents",
    "livekit",
    {
        "livekit.agents.voice.io:AgentOutput": ["audio", "replace_audio_tail"],
        "livekit.agents.voice.io:AudioInput": ["source"],
        "livekit.agents.voice.io:AudioOutput": [
            "next_in_chain", "capture_frame", "clear_buffer", "can_pause", "pause", "resume",
        ],
        "livekit.rtc:AudioSource": ["capture_frame", "clear_queue"],
    },
)  # fmt: skip

from livekit import rtc  # noqa: E402
from livekit.agents import AgentSession  # noqa: E402
from livekit.agents.voice.io import AudioInput, AudioOutput  # noqa: E402

_NO_AUDIO = "the session has no audio input or no audio output, so there is no echo to cancel; enable both"
_attached: "weakref.WeakSet[AgentSession]" = weakref.WeakSet()


def _chain(first: Any, step: str) -> list[Any]:
    return [] if first is None else [first, *_chain(getattr(first, step), step)]


class _CleanInput(AudioInput):
    def __init__(self, session: AgentSession, link: AgentLink) -> None:
        super().__init__(label="rtaec")
        self._session, self._link, self._hooks = session, link, Hooks()
        self._source: AudioInput | None = None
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
        if outputs:
            self._listen(outputs[-1])
        self._hooks.around(self._session.output, "replace_audio_tail", self._replace_sink)
        if getattr(event, "old_state", None) == "initializing" and not (inputs and outputs):
            logging.getLogger("rtaec").warning(_NO_AUDIO)

    def _replace_sink(self, replace: Callable[[AudioOutput], None], sink: AudioOutput) -> None:
        """A reply that is under way goes on in the new sink."""
        replace(sink)
        self._connect()

    def _listen(self, sink: AudioOutput) -> None:
        """A reply keeps the output that it began with, so a new link in the chain would miss a greeting."""
        link, before = self._link, self._hooks.before

        def play(frame: rtc.AudioFrame) -> None:
            link.play(frame.data.tobytes(), frame.sample_rate, frame.num_channels)

        if (track := getattr(sink, "_audio_source", None)) is not None:  # a room's, which gets just what is sent
            before(track, "capture_frame", play)
            before(track, "clear_queue", link.interrupt)
        else:
            before(sink, "capture_frame", play)
            before(sink, "clear_buffer", link.interrupt)
            before(sink, "resume", link.resume)
            before(sink, "pause", link.pause if sink.can_pause else lambda: None)

    def _stop(self, _event: object) -> None:
        self._hooks.remove()  # the output may go on to serve another session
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
