"""What the adapters share, on a clocked card: the wall clock's and the time stamps' hints, settings and warnings."""

import asyncio
import logging

import numpy as np
import pytest
from clocked import FRAME, OUT_RATE, Card, pcm, run_in_simulated_time, samples
from hypothesis import given
from hypothesis import strategies as st
from kit import RATE, Scene, level_db

from rtaec import InputError
from rtaec.agents.link import AgentLink
from rtaec.agents.stamps import Stamps


async def call(card, arrives, stamped=False, backlog_s=0):
    """One long reply from 0.3 s on. Returns what was heard, and what became of it."""
    link, mics, outs = AgentLink(None, None, None), [], []

    async def speak():
        await card.until(0.3)
        for piece in card.reply(len(card.voice) // RATE).reshape(-1, OUT_RATE // 25):
            link.play(pcm(piece), OUT_RATE, 1)
            await card.write(piece)

    await link.prepare(RATE, 1)
    speaking, number = asyncio.create_task(speak()), 0
    async for frame in card.capture():
        number += 1
        if arrives(number * FRAME / RATE):
            for each in [*[1e-4 * card.rng.standard_normal(FRAME)] * (not mics) * (50 * backlog_s), frame]:
                mics.append(each)
                outs.append(samples(await link.hear(pcm(each), RATE, 1, None, 960 * number if stamped else None)))
    speaking.cancel()
    return np.concatenate(mics), np.concatenate(outs)


@pytest.mark.parametrize(
    ("arrives", "more"),
    [
        (lambda s: not 2 < s < 6.5, {}),
        (lambda s: s > 4.5, {}),
        (lambda s: s > 0.5, {"backlog_s": 5}),
        (lambda s: round(50 * s) % 19, {"stamped": True}),
    ],
    ids=["a long mute", "a late microphone", "audio from before the call", "lost packets"],
)
def test_hints_reach_further_than_the_search(arrives, more):
    mic, out = run_in_simulated_time(call(Card(8, 0.25), arrives, **more))
    assert len(out) == len(mic) and level_db(out[-RATE * 3 // 2 :]) < level_db(mic[-RATE * 3 // 2 :]) - 25


def test_filling_in_lost_packets_neither_delays_nor_drops_the_voice():
    async def talk():
        link = AgentLink(None, {"linear": True}, None)
        return [samples(await link.hear(pcm(frames[n]), RATE, 1, None, 20 * n)) for n in kept]

    frames, kept = Scene(seconds=2).voice.reshape(-1, FRAME), [n for n in range(100) if n not in (20, 22, 23, 60)]
    np.testing.assert_allclose(np.ravel(asyncio.run(talk()))[511:], frames[kept].ravel()[:-511], atol=1e-4)


@given(st.sampled_from([20, 960, 20_000_000]), st.lists(st.integers(0, 40), max_size=9), st.integers(0, 2**31))
def test_stamps_in_any_unit_tell_what_was_lost(step, losses, stamp):
    stamps = Stamps()
    for lost in losses:
        for _ in range(3):
            assert not stamps.lost_before(stamp := stamp + step, FRAME)
        assert stamps.lost_before(stamp := stamp + step * (1 + lost), FRAME) == lost * FRAME


def test_stamps_that_are_missing_or_start_again_tell_nothing():
    stamps = Stamps()
    assert [stamps.lost_before(s, FRAME) for s in (None, 0, 100, 200, 350, 7)] == [None, None, 0, 0, None, None]


@pytest.mark.parametrize("rate", [8000, 11025, 12000, 16000, 22050, 24000, 44100, 48000])
def test_the_latency_is_at_most_50_ms(rate):
    assert asyncio.run(AgentLink(None, {"denoise_db": 10}, None).prepare(rate, 1)).latency <= 0.05 * rate


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (("no-such-room", None, None), "no-such-room"),
        (("demo-room", None, None), "2 loudspeaker"),
        ((None, {"tail": 3}, None), "tail"),
        ((None, {"delay_ms": -50}, None), "mic_delay_ms"),
        ((None, "paper", None), "paper"),
        ((None, None, "no/such/folder/room.npz"), "folder"),
    ],
)
def test_wrong_settings_fail_at_once(settings, words):
    with pytest.raises(InputError, match=words):
        AgentLink(*settings)


def test_talking_follows_the_words_and_ends_when_the_microphone_is_muted():
    async def listen():
        link, card, flags = AgentLink(None, None, None), Card(3, 0), []
        card.talk(1.5, 1.5)
        async for frame in card.capture():
            await link.hear(pcm(frame), RATE, 1)
            flags.append(link.talking)
        await asyncio.sleep(2)
        return any(flags[:75]), flags[-1], link.talking

    assert run_in_simulated_time(listen()) == (False, True, False)


def test_a_warning_comes_once_during_the_call_and_a_silent_agent_gets_none(caplog, monkeypatch):
    async def shout():
        link, card, counts = AgentLink(None, None, None), Card(9, 0), []
        card.talk(5, 4)
        async for frame in card.capture():
            await link.hear(pcm(50 * frame), RATE, 1)
            counts.append(len(caplog.records))
        return counts

    monkeypatch.setattr(logging.getLogger("rtaec"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("rtaec"), "propagate", False)
    counts = run_in_simulated_time(shout())
    assert (counts[5 * 50], counts[7 * 50], counts[-1]) == (0, 1, 1) and "clips" in caplog.text


def test_a_beam_fills_each_channel_of_a_frame():
    async def heard(mic):
        link = AgentLink(None, {"beamform": True}, None)
        await link.prepare(RATE, 2)
        return samples(await link.hear(pcm(mic), RATE, 2)).reshape(-1, 2)

    voice = Scene(seconds=1).voice
    out = asyncio.run(heard(np.c_[voice, -voice]))
    assert len(out) == len(voice) and np.array_equal(*out.T) and abs(level_db(out) - level_db(voice)) < 1
