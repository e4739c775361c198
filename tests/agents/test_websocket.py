"""examples/pipecat_bot.py, called over a real websocket from a clocked card."""

import asyncio
import contextlib
import runpy
import socket

import pytest
import soundfile
import websockets
from clocked import OUT_RATE, Card, pcm, run_in_simulated_time, samples
from kit import RATE, ROOT
from pipecat.frames.protobufs import frames_pb2

BUFFER_S = 0.06  # the caller's player waits for this long before it starts


async def connect(port):
    for _ in range(300):
        with contextlib.suppress(OSError):
            return await websockets.connect(f"ws://127.0.0.1:{port}/", proxy=None)
        await asyncio.sleep(0.1)
    raise TimeoutError


async def call(card, path, trouble):
    """From 2 to 2.8 s the microphone is muted, or its packets are held up. Returns when the bot was interrupted."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    bot = asyncio.create_task(runpy.run_path(str(ROOT / "examples" / "pipecat_bot.py"))["main"](path, port))
    interruptions, held = [], []

    async def listen():
        async for data in websocket:
            frame = frames_pb2.Frame.FromString(data)
            if frame.WhichOneof("frame") == "audio":
                card.put(samples(frame.audio.audio), BUFFER_S)
            elif frame.WhichOneof("frame") == "interruption":
                interruptions.append(card.now_s)

    async with await connect(port) as websocket:
        listening = asyncio.create_task(listen())
        async for frame in card.capture():
            troubled = 2 < card.now_s < 2.8
            held += [frame] * (not troubled or trouble == "stall")
            while held and not troubled:
                audio = {"audio": pcm(held.pop(0)), "sample_rate": RATE, "num_channels": 1}
                await websocket.send(frames_pb2.Frame(audio=audio).SerializeToString())
    await asyncio.wait_for(asyncio.gather(listening, bot), 30)
    return interruptions


@pytest.mark.parametrize("trouble", ["mute", "stall"])
def test_only_the_caller_interrupts_the_bot(tmp_path, capsys, trouble):
    card = Card(11, 0.2)
    card.talk(6, 1)
    soundfile.write(path := tmp_path / "reply.wav", card.reply(9), OUT_RATE)
    interruptions = run_in_simulated_time(call(card, path, trouble))
    *said, removed = capsys.readouterr().out.splitlines()
    assert 6 < min(interruptions) <= max(interruptions) < 7.3
    assert said == ["speaking", *["the caller talks", "speaking"] * len(interruptions)]
    assert float(removed.split()[0]) > 25
