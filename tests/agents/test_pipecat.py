"""The Pipecat integration in a real pipeline, whose transport is a simulated room."""

import asyncio

import numpy as np
import pytest
import soxr
from kit import RATE, Scene, level_db
from pipecat.frames.frames import EndFrame, InputAudioRawFrame, TTSAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from rtaec.evaluation.measures import erle_db
from rtaec.evaluation.scenes import echo_of
from rtaec.pipecat import EchoFilter
from rtaec.samples import from_frames

S = Scene(seconds=12)
PIECE = RATE // 25  # the output transport's 40 ms


class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Listener(FrameProcessor):
    def __init__(self):
        super().__init__()
        self.heard = asyncio.Queue()

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            self.heard.put_nowait(np.frombuffer(frame.audio, np.int16) / 2**15)
        else:
            await self.push_frame(frame, direction)


class Loudspeaker(BaseOutputTransport):
    """Like a sound card, it takes as long to play a piece as the microphone takes to deliver one."""

    def __init__(self, params, microphone, listener, mic):
        super().__init__(params)
        self.microphone, self.listener, self.pieces, self.clean = microphone, listener, list(mic.reshape(-1, PIECE)), []

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def write_audio_frame(self, frame):
        if self.pieces:
            audio = from_frames(self.pieces.pop(0), np.int16).tobytes()
            await self.microphone.push_audio_frame(InputAudioRawFrame(audio, RATE, 1))
            self.clean.append(await self.listener.heard.get())
        return True


async def converse(mic, output_rate):
    echo_filter, listener = EchoFilter(), Listener()
    params = TransportParams(audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo_filter)
    microphone = Microphone(params)
    loudspeaker = Loudspeaker(params, microphone, listener, mic)
    worker = PipelineWorker(
        Pipeline([microphone, listener, loudspeaker, echo_filter.far_end_tap]),
        params=PipelineParams(audio_in_sample_rate=RATE, audio_out_sample_rate=output_rate),
        enable_rtvi=False,
    )
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)

    async def speak():
        bot = from_frames(soxr.resample(S.far, RATE, output_rate), np.int16)
        await worker.queue_frame(TTSAudioRawFrame(bot.tobytes(), output_rate, 1))
        while len(loudspeaker.clean) < len(mic) // PIECE:
            await asyncio.sleep(0.01)
        await worker.queue_frame(EndFrame())

    await asyncio.wait_for(asyncio.gather(runner.run(), speak()), 400)
    return np.concatenate(loudspeaker.clean), echo_filter.stats


@pytest.mark.parametrize("output_rate", [16000, 24000])
def test_the_bot_does_not_hear_itself_but_hears_the_user(output_rate):
    echo, voice = echo_of(S.far, S.paths, 0.1 * RATE), S.voice * (np.arange(len(S.voice)) > 8 * RATE)
    clean, stats = asyncio.run(converse(echo + voice + S.hiss, output_rate))
    assert erle_db(echo, clean, RATE, 1, 7) > 30 and not stats.warnings
    assert level_db(clean[9 * RATE :]) == pytest.approx(level_db(voice[9 * RATE :]), abs=1.5)
