"""The filter in a real pipeline at Pipecat's default rates, on a clocked card."""

import asyncio
import threading

import numpy as np
import pytest
from clocked import OUT_RATE, Card, pcm, run_in_simulated_time, samples
from kit import RATE
from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
from pipecat.frames.frames import InputAudioRawFrame, InterruptionFrame, TTSAudioRawFrame, TTSStoppedFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from rtaec import EchoCanceller, InputError
from rtaec.agents import link as agent_link
from rtaec.pipecat import EchoFilter


class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Recogniser(FrameProcessor):
    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            self.heard.append(samples(frame.audio))
        else:
            await self.push_frame(frame, direction)


class Loudspeaker(BaseOutputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)
        self.ready.set()

    async def write_audio_frame(self, frame):
        await self.card.write(samples(frame.audio))
        return True


class PlainMixer(BaseAudioMixer):
    async def start(self, sample_rate): ...
    async def stop(self): ...
    async def process_frame(self, frame): ...
    async def mix(self, audio):
        return audio


async def converse(card, wiring):
    """Replies at 0.3, 4.2 and 8.1 s, the last of which the user interrupts at 10 s, and one more at 12 s."""
    echo, recogniser, mixer = EchoFilter(), Recogniser(), PlainMixer() if wiring == "mixer" else None
    params = TransportParams(audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo, audio_out_mixer=mixer)
    microphone, loudspeaker = Microphone(params), Loudspeaker(params)
    recogniser.heard, loudspeaker.card, loudspeaker.ready = [], card, asyncio.Event()
    ends = [echo.far_end_tap, loudspeaker] if wiring == "tap in front" else [loudspeaker, echo.far_end_tap]
    worker, runner = (
        PipelineWorker(Pipeline([microphone, recogniser, *ends]), enable_rtvi=False),
        WorkerRunner(handle_sigint=False),
    )
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    await asyncio.wait_for(loudspeaker.ready.wait(), 30)

    async def speak():
        for start_s, seconds in ((0.3, 3), (4.2, 3), (8.1, 8), (10, 0), (12, 2.5)):
            await card.until(start_s)
            pieces = np.array_split(card.reply(seconds), 7) if seconds else []
            frames = [TTSAudioRawFrame(pcm(piece), OUT_RATE, 1) for piece in pieces]
            await worker.queue_frames([*frames, TTSStoppedFrame()] if frames else [InterruptionFrame()])

    speaking = asyncio.create_task(speak())
    async for frame in card.capture():
        await microphone.push_audio_frame(InputAudioRawFrame(pcm(frame), RATE, 1))
    await speaking
    await worker.cancel()
    await running
    return np.concatenate(recogniser.heard), echo.stats


@pytest.mark.parametrize(
    ("wiring", "delay_s", "latency_ms"),
    [("as documented", 0.005, 48), ("as documented", 0.25, 48), ("tap in front", 0.005, 48), ("mixer", 0.005, 108)],
)
def test_the_bot_hears_the_user_but_not_itself(wiring, delay_s, latency_ms):
    card = Card(15, delay_s)
    card.talk(9.5, 2)
    clean, stats = run_in_simulated_time(converse(card, wiring))
    assert min(card.removed_db(clean, *span) for span in ((4, 8), (8, 9.5), (12, 15))) > 28
    assert card.voice_in(clean) == pytest.approx((latency_ms, 0), abs=1.5) and not stats.warnings


def test_a_first_start_that_compiles_does_not_hold_up_the_pipeline(monkeypatch, caplog):
    compiled, audio = threading.Event(), pcm(np.full(320, 0.1))
    monkeypatch.setattr(agent_link, "START_S", 0.01)
    monkeypatch.setattr(agent_link, "EchoCanceller", lambda *a, **k: compiled.wait() and EchoCanceller(*a, **k))
    monkeypatch.setattr(agent_link._log, "handlers", [caplog.handler])

    async def start():
        await (echo := EchoFilter()).start(RATE)
        meanwhile = await echo.filter(audio)
        compiled.set()
        while await echo.filter(audio) == audio:
            await asyncio.sleep(0.01)
        return meanwhile, echo.stats.seconds

    assert asyncio.run(start()) == (audio, 0) and "rtaec compile" in caplog.text


def test_a_wrong_bank_stops_the_start():
    with pytest.raises(InputError, match="no-such-room"):
        asyncio.run(EchoFilter(bank="no-such-room").start(RATE))
