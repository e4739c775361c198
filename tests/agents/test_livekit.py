"""`attach` in LiveKit's own agent session, with a clocked card as its input and output."""

import asyncio
import collections
import time
from unittest import mock

import numpy as np
import pytest
from clocked import FRAME, OUT_RATE, Card, pcm, run_in_simulated_time, samples
from kit import RATE
from livekit import rtc
from livekit.agents import Agent, AgentSession
from livekit.agents.voice.io import AudioInput, AudioOutput, AudioOutputCapabilities
from livekit.agents.voice.room_io._output import _ParticipantAudioOutput

from rtaec import InputError
from rtaec.agents.link import AgentLink
from rtaec.livekit import attach, prewarm

PIECE = OUT_RATE // 20


class Microphone(AudioInput):
    def __init__(self, card):
        super().__init__(label="card")
        self.frames, self.ended = card.capture(), asyncio.Event()
        self.queue = asyncio.Queue()

    async def deliver(self):
        async for frame in self.frames:
            self.queue.put_nowait(rtc.AudioFrame(pcm(frame), RATE, 1, FRAME))

    async def __anext__(self):
        return await self.queue.get()


class Loudspeaker(AudioOutput):
    """As LiveKit's room output, it takes a whole reply at once, and feeds the device from that buffer."""

    def __init__(self, card):
        super().__init__(label="card", capabilities=AudioOutputCapabilities(pause=True), sample_rate=OUT_RATE)
        self.card, self.buffer, self.played_s = card, collections.deque(), None
        self.paused = self.flushed = False

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if self.played_s is None:
            self.played_s, self.flushed = 0.0, False
            self.on_playback_started(created_at=time.time())
        self.buffer.append(samples(frame.data))

    async def play(self):
        while True:
            if self.buffer and not self.paused:
                self.played_s += len(self.buffer[0]) / OUT_RATE
                await self.card.write(self.buffer.popleft())
                continue
            if self.flushed and not self.buffer:
                self._finish(False)
            await asyncio.sleep(0.01)

    def _finish(self, interrupted):
        if self.played_s is not None:
            position_s, self.played_s = self.played_s, None
            self.on_playback_finished(playback_position=position_s, interrupted=interrupted)

    def flush(self):
        super().flush()
        self.flushed = True

    def clear_buffer(self):
        self.buffer.clear()
        self._finish(True)

    def pause(self):
        self.paused = True

    def resume(self):
        self.paused = False


async def frames_of(sound):
    for start in range(0, len(sound), PIECE):
        yield rtc.AudioFrame(pcm(sound[start : start + PIECE]), OUT_RATE, 1, len(sound[start : start + PIECE]))


def new_session():
    return AgentSession(vad=None, turn_handling={"turn_detection": "manual"})


async def converse(card):
    """Replies at 0.3 and 4.2 s, with a pause at 6 s; one at 9 s that the user interrupts; and one at 13 s."""
    session, heard = new_session(), []
    microphone, loudspeaker = session.input.audio, session.output.audio = Microphone(card), Loudspeaker(card)
    await session.start(Agent(instructions=""))
    clean = attach(session)
    with pytest.raises(InputError, match="once"):
        attach(session)
    push = session._activity.push_audio  # the way to the recogniser and the voice detector
    session._activity.push_audio = lambda frame: (heard.append(samples(frame.data)), push(frame))
    playing, delivering = asyncio.create_task(loudspeaker.play()), asyncio.create_task(microphone.deliver())
    script = {
        0.3: lambda: session.say("", audio=frames_of(card.reply(3))),
        4.2: lambda: session.say("", audio=frames_of(card.reply(3.5))),
        6.0: session.output.audio.pause,
        6.8: session.output.audio.resume,
        9.0: lambda: session.say("", audio=frames_of(card.reply(8))),
        11.0: session.interrupt,
        13.0: lambda: session.say("", audio=frames_of(card.reply(2.5))),
    }
    for time_s, action in script.items():
        await card.until(time_s)
        action()
    await delivering
    await session.aclose()
    playing.cancel()
    return np.concatenate(heard), clean.stats


@pytest.mark.parametrize("delay_s", [0.005, 0.25])
def test_the_agent_hears_the_user_but_not_itself(delay_s):
    card = Card(16, delay_s)
    card.talk(10.5, 2)
    clean, stats = run_in_simulated_time(converse(card))
    assert min(card.removed_db(clean, *span) for span in ((4, 6.5), (6.5, 9), (9, 10.5), (13, 16))) > 25
    assert card.voice_in(clean) == pytest.approx((48, 0), abs=1.5) and not stats.warnings
    assert np.abs(card.echo[round(12 * RATE) : 13 * RATE]).max() < 1e-4  # the interruption reached the card


class Track:
    """In place of the room's native audio source, which needs a server."""

    queued_duration = 0.0

    def __init__(self, card):
        self.card = card

    async def capture_frame(self, frame):
        await self.card.write(samples(frame.data))

    def clear_queue(self): ...
    async def wait_for_playout(self): ...


async def greet(card, early):
    """Through the room's own output, which the session gets only as it starts."""

    class Greeter(Agent):
        async def on_enter(self):
            self.session.say("", audio=frames_of(card.reply(4)))

    session, microphone, heard = new_session(), Microphone(card), []
    output = _ParticipantAudioOutput(mock.Mock(), sample_rate=OUT_RATE, num_channels=1, track_publish_options=None)
    output._audio_source = Track(card)
    asyncio.get_running_loop().call_later(0.2, output._subscribed_fut.set_result, None)
    clean = attach(session) if early else None
    session.input.audio, session.output.audio = microphone, output
    await session.start(Greeter(instructions=""))
    clean = clean or attach(session)
    session._activity.push_audio = lambda frame: heard.append(samples(frame.data))
    playing = asyncio.create_task(output._forward_audio())
    await microphone.deliver()
    await session.aclose()
    playing.cancel()
    return np.concatenate(heard), clean.stats


@pytest.mark.parametrize("early", [True, False], ids=["before the start", "right after it"])
def test_a_greeting_is_cancelled(early):
    prewarm(None)
    card = Card(5, 0.25)
    clean, stats = run_in_simulated_time(greet(card, early))
    assert card.removed_db(clean, 0, 5) > 25 and stats.delay_ms == pytest.approx(250, abs=30)


@pytest.mark.parametrize("way", ["assigned", "as the chain's tail"])
def test_a_sink_is_heard_once_after_a_switch_and_back_and_not_after_the_session(monkeypatch, way):
    monkeypatch.setattr(AgentLink, "play", play := mock.Mock())

    async def switch():
        session, card, heard = new_session(), Card(1, 0), []
        first, second, frame = Loudspeaker(card), Loudspeaker(card), rtc.AudioFrame.create(OUT_RATE, 1, PIECE)
        session.input.audio, session.output.audio = Microphone(card), first
        await session.start(Agent(instructions=""))
        attach(session)
        for sink in (second, first):
            if way == "assigned":
                session.output.audio = sink
                await session.say("", audio=frames_of([]))
            else:
                session.output.replace_audio_tail(sink)
            await sink.capture_frame(frame)
            sink.clear_buffer()
            heard.append(play.call_count)
        await session.aclose()
        await first.capture_frame(frame)
        return [*heard, play.call_count]

    assert run_in_simulated_time(switch()) == [1, 2, 2]


def test_a_session_that_has_started_without_audio_is_refused():
    async def attach_late():
        await (session := new_session()).start(Agent(instructions=""))
        try:
            attach(session)
        finally:
            await session.aclose()

    with pytest.raises(InputError, match="no audio input"):
        asyncio.run(attach_late())
