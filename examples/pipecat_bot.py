"""A Pipecat bot that needs no API key. It speaks a file, stops when the caller talks, and starts again afterwards.

python examples/pipecat_bot.py reply.wav [PORT]

It serves Pipecat's protobuf frames on ws://127.0.0.1:PORT (8765), as Pipecat's websocket clients expect them.
"""

import asyncio
import sys
from typing import Any

import soundfile
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
from pipecat.serializers.protobuf import ProtobufFrameSerializer
from pipecat.transports.websocket import server
from pipecat.workers.runner import WorkerRunner

from rtaec.pipecat import EchoFilter


class FileSpeaker(FrameProcessor):
    """Stands where a real bot has its speech recogniser, language model and TTS."""

    def __init__(self, path: str) -> None:
        super().__init__()
        audio, self._rate = soundfile.read(path, dtype="int16", always_2d=True)
        self._audio = audio[:, 0].tobytes()

    async def speak(self) -> None:
        print("speaking", flush=True)
        await self.push_frame(frames.TTSStartedFrame())
        await self.push_frame(frames.TTSAudioRawFrame(self._audio, self._rate, 1))
        await self.push_frame(frames.TTSStoppedFrame())

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if not isinstance(frame, frames.InputAudioRawFrame):  # clean audio, for your speech recogniser
            await self.push_frame(frame, direction)
        if isinstance(frame, frames.VADUserStartedSpeakingFrame):
            print("the caller talks", flush=True)
            await self.broadcast_interruption()
        elif isinstance(frame, frames.VADUserStoppedSpeakingFrame):
            await self.speak()


async def main(path: str, port: str = "8765") -> None:
    echo, speaker = EchoFilter(), FileSpeaker(path)
    params = server.SingleClientWebsocketServerParams(
        serializer=ProtobufFrameSerializer(), audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo
    )
    transport = server.SingleClientWebsocketServerTransport(params, host="127.0.0.1", port=int(port))
    detector = VADProcessor(vad_analyzer=SileroVADAnalyzer())
    pipeline = Pipeline([transport.input(), detector, speaker, transport.output(), echo.far_end_tap])
    worker = PipelineWorker(pipeline, enable_rtvi=False)

    @transport.event_handler("on_client_connected")
    async def greet(*_: Any) -> None:
        await speaker.speak()

    @transport.event_handler("on_client_disconnected")
    async def hang_up(*_: Any) -> None:
        print(f"{echo.stats.erle_db:.0f} dB of echo removed", flush=True)
        await worker.cancel()

    runner = WorkerRunner()
    await runner.add_workers(worker)
    await runner.run()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
