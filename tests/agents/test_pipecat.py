"""The filter in a real pipeline, on Pipecat's local audio transport, whose PyAudio is a clocked card."""

import asyncio
import collections
import sys
import threading
from unittest import mock

import numpy as np
import pytest
from clocked import OUT_RATE, Card, pcm, run_in_simulated_time, samples
from kit import RATE
from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
from pipecat.frames.frames import (
    ErrorFrame,
    InputAudioRawFrame,
    InterruptionFrame,
    TTSAudioRawFrame,
    TTSStoppedFrame,
    UserAudioRawFrame,
)
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from rtaec import InputError
from rtaec import pipecat as adapter
from rtaec.agents import link as agent_link
from rtaec.engine.running import Core
from rtaec.pipecat import EchoFilter

sys.modules["pyaudio"] = mock.Mock()
from pipecat.transports.local.audio import LocalAudioTransport, LocalAudioTransportParams  # noqa: E402


class PyAudio:
    """It is its own input and output stream too."""

    def __init__(self, card):
        self.card, self.started = card, asyncio.Semaphore(0)
        self.start_stream = self.started.release

    def open(self, **_):
        return self

    async def write(self, audio):
        await self.card.write(samples(audio))

    def get_format_from_width(self, width): ...
    def stop_stream(self): ...
    def close(self): ...


class Recogniser(FrameProcessor):
    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            self.heard[getattr(frame, "user_id", None)].append(samples(frame.audio))
        else:
            self.errors += [frame.error] if isinstance(frame, ErrorFrame) else []
            await self.push_frame(frame, direction)


@pytest.fixture
def own_transport():
    """A user's, written for the older of Pipecat's two ways."""

    class Loudspeaker(BaseOutputTransport):
        async def start(self, frame):
            await super().start(frame)
            await self.set_transport_ready(frame)
            self.device.start_stream()

        async def write_audio_frame(self, frame):
            await self.device.write(frame.audio)
            return True

    return Loudspeaker


class PlainMixer(BaseAudioMixer):
    async def start(self, sample_rate): ...
    async def stop(self): ...
    async def process_frame(self, frame): ...
    async def mix(self, audio):
        return audio


def mono(frame, _time_s):
    return [InputAudioRawFrame(pcm(frame), RATE, 1)]


async def converse(card, wiring, packed=mono, output=None, errors=()):
    """Replies at 0.3, 4.2 and 8.1 s, the last of which the user interrupts at 10 s, and one more at 12 s."""
    echo, recogniser, mixer = EchoFilter(), Recogniser(), PlainMixer() if wiring == "mixer" else None
    params = LocalAudioTransportParams(
        audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo, audio_out_mixer=mixer
    )
    with mock.patch("pyaudio.PyAudio", return_value=(device := PyAudio(card))):
        transport = LocalAudioTransport(params)
    microphone, loudspeaker = transport.input(), output(params) if output else transport.output()
    recogniser.heard, recogniser.errors, loudspeaker.device = collections.defaultdict(list), [], device
    ends = [echo.far_end_tap, loudspeaker] if wiring == "tap in front" else [loudspeaker, echo.far_end_tap]
    worker, runner = (
        PipelineWorker(Pipeline([microphone, recogniser, *ends]), enable_rtvi=False),
        WorkerRunner(handle_sigint=False),
    )
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    for _ in (microphone, loudspeaker):
        await asyncio.wait_for(device.started.acquire(), 30)

    async def speak():
        for start_s, seconds in ((0.3, 3), (4.2, 3), (8.1, 8), (10, 0), (12, 2.5)):
            await card.until(start_s)
            pieces = np.array_split(card.reply(seconds), 7) if seconds else []
            frames = [TTSAudioRawFrame(pcm(piece), OUT_RATE, 1) for piece in pieces]
            await worker.queue_frames([*frames, TTSStoppedFrame()] if frames else [InterruptionFrame()])

    speaking = asyncio.create_task(speak())
    async for frame in card.capture():
        for each in packed(frame, card.now_s):
            await microphone.push_audio_frame(each)
    await speaking
    await worker.cancel()
    await running
    assert [error.partition(", since ")[2].partition(";")[0] for error in recogniser.errors] == list(errors)
    return {who: np.concatenate(pieces) for who, pieces in recogniser.heard.items()}, echo.stats


@pytest.mark.parametrize(
    ("wiring", "delay_s"),
    [("as documented", 0.005), ("as documented", 0.25), ("tap in front", 0.005), ("mixer", 0.005)],
)
def test_the_bot_hears_the_user_but_not_itself(wiring, delay_s):
    card = Card(15, delay_s)
    card.talk(9.5, 2)
    heard, stats = run_in_simulated_time(converse(card, wiring))
    clean = heard[None]
    assert min(card.removed_db(clean, *span) for span in ((4, 8), (8, 9.5), (12, 15))) > 28
    assert card.voice_in(clean) == pytest.approx((48, 0), abs=1.5) and not stats.warnings


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_transport_of_ones_own(own_transport):
    card = Card(12, 0.1)
    heard, _ = run_in_simulated_time(converse(card, "as documented", output=own_transport))
    assert card.removed_db(heard[None], 4, 9.5) > 28


def test_audio_through_write_frame_is_heard_once_and_other_frames_pass(monkeypatch):
    """Whichever Pipecat is installed."""
    monkeypatch.setattr(BaseOutputTransport, "write_frame", mock.AsyncMock(return_value=True), raising=False)
    monkeypatch.setattr(agent_link.AgentLink, "play", play := mock.Mock())
    transport, tap = BaseOutputTransport(TransportParams()), EchoFilter().far_end_tap
    transport.link(tap)
    for frame in (TTSAudioRawFrame(b"\1\0", OUT_RATE, 1), TTSStoppedFrame()):
        tap.connect()
        assert asyncio.run(transport.write_frame(frame))
    assert play.call_args_list == [mock.call(b"\1\0", OUT_RATE, 1)]


def test_audio_that_bypasses_the_hook_is_an_error(monkeypatch, caplog):
    monkeypatch.setattr(adapter, "_writing_method", lambda _: "register_video_destination")
    monkeypatch.setattr(agent_link._log, "handlers", [caplog.handler])
    reason = "its transport writes audio in a way that rtaec does not hear"
    run_in_simulated_time(converse(Card(12, 0.1), "as documented", errors=[reason]))
    assert reason in caplog.text


def test_each_participant_has_a_canceller_and_nobody_gets_anothers_audio():
    def three(frame, time_s):
        audio = {"talker": frame, "muted": 0 * frame} | ({"latecomer": frame / 2} if time_s > 4.99 else {})
        return [UserAudioRawFrame(pcm(each), RATE, 1, user_id=who) for who, each in audio.items()]

    card = Card(12, 0.1)
    card.talk(9.5, 2)
    heard, _ = run_in_simulated_time(converse(card, "as documented", three))
    assert card.removed_db(heard["talker"], 4, 9.5) > 28 and not heard["muted"].any()
    assert card.removed_db(2 * np.pad(heard["latecomer"], (5 * RATE, 0)), 6, 9.5) > 25


def test_stereo_input():
    def stereo(frame, _time_s):
        return [InputAudioRawFrame(pcm(np.stack([frame, -frame / 2], 1)), RATE, 2)]

    card = Card(12, 0.1)
    card.talk(9.5, 2)
    left, right = run_in_simulated_time(converse(card, "as documented", stereo))[0][None].reshape(-1, 2).T
    for clean in (left, -2 * right):
        assert card.removed_db(clean, 4, 9.5) > 28 and card.voice_in(clean) == pytest.approx((48, 0), abs=1.5)


def test_a_first_start_that_compiles_does_not_hold_up_the_pipeline(monkeypatch, caplog):
    compiled, audio = threading.Event(), pcm(np.full(320, 0.1))
    monkeypatch.setattr(agent_link, "START_S", 0.01)
    monkeypatch.setattr(agent_link, "Core", lambda *arguments: compiled.wait() and Core(*arguments))
    monkeypatch.setattr(agent_link._log, "handlers", [caplog.handler])

    async def start():
        await (echo := EchoFilter()).start(RATE)
        meanwhile = await echo.filter(audio)
        compiled.set()
        while await echo.filter(audio) == audio:
            await asyncio.sleep(0.01)
        return meanwhile, echo.stats.seconds

    assert asyncio.run(start()) == (audio, 0) and "rtaec compile" in caplog.text
    assert "far_end_tap is in no pipeline" in caplog.text


def test_a_wrong_bank_fails_where_the_filter_is_made():
    with pytest.raises(InputError, match="no-such-room"):
        EchoFilter(bank="no-such-room")
