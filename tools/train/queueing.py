"""A far end that is queued: what a voice agent hands over and when, what its player does, and how the microphone slips.

Times are samples on the wall clock, until `slip_microphone` turns them into the microphone's own.
"""

import itertools
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from tools.train.corpus import RATE, Signal
from tools.train.sources import at, gain, log_uniform
from tools.train.troubles import PACKET, lost_packets

SPARE = at(4.0)  # simulated beyond a scene's length, for the microphone to lose
ECHOING = at(1.5)  # an adapter hands over this much of what was played before the microphone opened
HINTED = at(0.15)  # and tells of losses from this length on
RESTED = at(0.3)  # a slow synthesiser begins no reply sooner after the last has been played
SLIPS = {"none": 0.42, "opens late": 0.2, "loses": 0.18, "gains": 0.08, "packets": 0.12}


class Call(NamedTuple):
    """Of the producer's method of this name, or a slip."""

    time: int
    method: Literal["put", "cut", "slip"]
    samples: int | None  # its argument
    start: int = 0  # the far end's samples that are put
    stop: int = 0


class Conversation(NamedTuple):
    far_end: Signal
    played: Signal
    calls: list[Call]
    adapter: bool  # otherwise a program's own loop, which hands over whole replies and gives no hints
    first_echo: int


def _sent(rng: Generator, span: slice, begins: int, slow: bool) -> list[Call]:
    """A reply in pieces, as an adapter sees them go. A slow synthesiser makes them in bursts, too seldom."""
    size, ahead = at(rng.choice([0.04, 0.05])), at(rng.uniform(0, 0.2))
    burst, pace = size * int(rng.integers(2, 8)), rng.uniform(1.04, 1.25)
    return [
        Call(
            begins + (round(done // burst * burst * pace) if slow else max(0, done - ahead)),
            "put", None if done else 0, span.start + done, min(span.stop, span.start + done + size),
        )
        for done in range(0, span.stop - span.start, size)
    ]  # fmt: skip


def converse(rng: Generator, far: Signal, spans: list[slice]) -> Conversation:
    """Each reply sounds at some unknown time after it was handed over. Some stutter, and some are cut short."""
    if spans and (waited := spans[0].start - at(rng.uniform(0.3, 2))) > 0:  # agents speak first
        far, spans = np.roll(far, -waited), [slice(span.start - waited, span.stop - waited) for span in spans]
    adapter, played, calls = rng.random() < 0.6, np.zeros(len(far) + 2 * RATE, np.float32), list[Call]()
    slow, stutters, buffered = adapter and rng.random() < 0.42, rng.random() < 0.25, at(rng.uniform(0.03, 0.12))
    delay = at(rng.uniform(0.05, 0.45) if adapter else log_uniform(rng, 0.005, 0.4))
    spread_s, free = rng.choice([0.01, 0.03, 0.1, 0.15 if adapter else 0.6]), 0
    first_echo = delay + (spans[0].start if spans else 0)
    if adapter and not slow and rng.random() < 0.25:  # a mixer sends silence, too
        spans = [slice(0, len(far))]
    for span in spans:
        begins, span = max(span.start, free + RESTED * slow), slice(span.start, min(len(far), span.stop + 400))
        pieces, start = _sent(rng, span, begins, slow), begins + at(rng.uniform(0, spread_s))
        cut = begins + round(rng.uniform(0.4, 1) * (span.stop - span.start)) if rng.random() < 0.15 else len(far)
        pieces, free = [piece for piece in pieces if piece.time < cut], max(free, start + buffered * adapter)
        for number, piece in enumerate(pieces):
            if slow and piece.time > free:
                free = piece.time + buffered
            elif stutters and rng.random() < (0.06 if number < 40 else 0.01):
                free += at(rng.uniform(0.01, 0.1))
            if free < min(len(far), cut + at(0.1) * adapter):
                played[free + delay :][: piece.stop - piece.start] = far[piece.start : piece.stop]
                free += piece.stop - piece.start
        calls += pieces if adapter else [Call(begins, "put", 0, span.start, span.stop)]
        calls += [Call(cut, "cut", at(0.1) * adapter)] * (cut < len(far))
    return Conversation(far, played[: len(far)], calls, adapter, first_echo)


def _heard(rng: Generator, kind: str, count: int, first_echo: int) -> Signal:
    """The wall clock's sample for each of the microphone's; -1 for those that it gains."""
    heard = np.arange(count + SPARE)
    if kind == "opens late":
        return heard[min(SPARE, first_echo + at(rng.uniform(0.2, 2))) :][:count]
    if kind == "packets":
        return heard[~lost_packets(rng, len(heard))][:count]
    for _ in range(0 if kind == "none" else rng.integers(1, 3)):
        start = min(count, int(rng.choice([first_echo + at(rng.uniform(0.2, 1.5)), int(rng.integers(count))])))
        length = at(log_uniform(rng, 0.1, 2))
        parts = (heard[start + length :],) if kind == "loses" else (np.full(length, -1), heard[start:])
        heard = np.concatenate([heard[:start], *parts])
    return heard[:count]


def slip_microphone(rng: Generator, talk: Conversation, count: int) -> tuple[Signal, list[Call]]:
    """What `_heard` gives, and the calls in the order and at the times at which that microphone sees them."""
    kind = str(rng.choice(list(SLIPS), p=list(SLIPS.values())))
    heard = _heard(rng, kind, count, talk.first_echo)
    now, calls = np.maximum.accumulate(heard), list[Call]()
    for call in sorted(talk.calls, key=lambda call: call.time):
        time = int(np.searchsorted(now, call.time))
        behind = call.time - int(now[max(0, time - 1)])
        if call.time + call.stop - call.start < now[0] - ECHOING * talk.adapter:
            continue
        if talk.adapter and call.method == "put" and (call.samples is not None or not calls):
            call = call._replace(samples=behind)
        calls.append(call._replace(time=time))
    if talk.adapter and rng.random() < 0.6:
        for time in np.flatnonzero(np.diff(now) > HINTED).tolist():
            lost = int(now[time + 1] - now[time] + rng.integers(-PACKET, PACKET))
            calls.append(Call(time + PACKET, "slip", lost))
    return heard, sorted(calls, key=lambda call: call.time)


def fill_losses(rng: Generator, mic: Signal) -> tuple[Signal, Signal]:
    """Packets that are lost and filled with silence: which samples are kept, and what a decoder gets wrong after."""
    kept, wrong = np.ones(len(mic), np.float32), np.zeros(len(mic), np.float32)
    starts = np.flatnonzero(lost_packets(rng, len(mic) - 6 * PACKET)[::PACKET]) * PACKET
    for start, length in zip(starts, itertools.cycle(PACKET * rng.choice([1, 1, 1, 2, 3], 9)), strict=False):
        after = slice(start + length, start + length + 2 * PACKET)
        kept[start : after.start] = 0
        wrong[after] = np.roll(mic[after], rng.integers(PACKET)) * np.linspace(
            gain(rng.uniform(-12, -3)), 0, 2 * PACKET
        )
    return kept, wrong * kept
