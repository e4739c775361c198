"""examples/speech_client.py on a clocked card, against a server on a real websocket."""

import asyncio
import contextlib
import json
import runpy
import sys
import types

import numpy as np
import pytest
import websockets
from clocked import Card, pcm, run_in_simulated_time, samples
from kit import RATE, ROOT


def test_the_server_gets_clean_audio_and_how_much_of_its_reply_was_heard(monkeypatch):
    card, clean, heard_s = Card(12, 0.15), [], []
    card.talk(5, 1)
    frames = card.capture()

    async def read(_count):
        return pcm(await anext(frames)), False

    async def write(audio):
        await card.write(samples(audio))

    async def answer(client):
        await client.send(pcm(card.reply(8)))
        async for message in client:
            if isinstance(message, str):
                heard_s.append((json.loads(message)["heard_s"], card.now_s))
                await client.send("stopped")
            else:
                clean.append(samples(message))
            if card.now_s > 8:
                return

    async def call():
        async with websockets.serve(answer, "127.0.0.1", 0) as server:
            await main(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}")

    def stream(*_, **__):
        return contextlib.nullcontext(types.SimpleNamespace(read=read, write=write))

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(
        sys.modules, "sounddevice", types.SimpleNamespace(RawInputStream=stream, RawOutputStream=stream)
    )
    monkeypatch.setattr(asyncio, "to_thread", lambda blocking, *args: blocking(*args))
    main = runpy.run_path(str(ROOT / "examples" / "speech_client.py"))["main"]
    run_in_simulated_time(call())
    ((seconds, at_s),) = heard_s
    assert 5 < at_s < 5.8 and seconds == pytest.approx(at_s - 0.15, abs=0.06)
    assert card.removed_db(np.concatenate(clean), 1, 4.9) > 25 and not card.echo[round(6.5 * RATE) :].std() > 1e-6
