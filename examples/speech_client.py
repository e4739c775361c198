"""An asyncio client of a speech API: it sends the clean microphone, plays the replies, and reports barge-ins.

python examples/speech_client.py ws://HOST:PORT    (needs the package websockets)

The protocol stands in for such an API's. Binary messages are 16-bit mono audio, at 16 kHz up and 24 kHz down. On a
barge-in the client sends {"heard_s": ...}, and drops audio until the server sends a text message in answer.
"""

import asyncio
import json
import sys
from typing import Any

import sounddevice
import websockets

from rtaec import EchoCanceller

MIC_RATE, REPLY_RATE = 16000, 24000
STEP_S = 0.02  # of playback and of capture


class Client:
    def __init__(self, server: Any) -> None:
        self.server, self.aec = server, EchoCanceller(MIC_RATE, config="recognition")
        self.unplayed: asyncio.Queue[bytes] = asyncio.Queue()
        self.interrupted = False

    async def listen(self, microphone: Any) -> None:
        while True:
            heard, _ = await asyncio.to_thread(microphone.read, round(STEP_S * MIC_RATE))
            await self.server.send(self.aec.process(bytes(heard)))
            if self.aec.talking and not self.unplayed.empty():
                self.interrupted = True
                while not self.unplayed.empty():
                    self.unplayed.get_nowait()
                await self.server.send(json.dumps({"heard_s": self.aec.clear_far_end()}))

    async def play(self, loudspeaker: Any) -> None:
        while True:
            await asyncio.to_thread(loudspeaker.write, await self.unplayed.get())

    async def receive(self) -> None:
        step = 2 * round(STEP_S * REPLY_RATE)
        async for message in self.server:
            if isinstance(message, str):
                self.interrupted = False
            elif not self.interrupted:
                self.aec.queue_far_end(message, REPLY_RATE)
                for start in range(0, len(message), step):
                    self.unplayed.put_nowait(message[start : start + step])


async def main(url: str) -> None:
    with (
        sounddevice.RawInputStream(MIC_RATE, channels=1, dtype="int16") as microphone,
        sounddevice.RawOutputStream(REPLY_RATE, channels=1, dtype="int16") as loudspeaker,
    ):
        async with websockets.connect(url) as server:
            client = Client(server)
            jobs = [asyncio.create_task(job) for job in (client.listen(microphone), client.play(loudspeaker))]
            try:
                await client.receive()
            finally:
                for job in jobs:
                    job.cancel()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
