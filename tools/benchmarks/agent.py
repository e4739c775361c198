"""A voice agent's conversation: replies that sound some time after they are queued, and a user who interrupts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec import EchoCanceller
from rtaec.evaluation.measures import window_powers
from rtaec.evaluation.scenes import SPEECH_DBFS, at_level, echo_of, noise
from tools.benchmarks.changes import DELAY, NOISE_DBFS, RATE, from_onset
from tools.paper.data import Talkers

TURNS, TURN_S, REPLY_S, LATEST_START_S = 10, 5, 3, 0.6
INTERRUPTED_TURNS, INTERRUPTION_S, UNDER_DB = (4, 6, 8), 2, 10  # the user says a second of speech, from 2 s into a turn
STEP_S = 0.02


class Conversation(NamedTuple):
    removed_db: list[float]  # in each turn that nobody interrupts
    false_barge_ins: int  # in those turns
    noticed_s: list[float]  # from each interruption's start to its barge-in; infinite if there was none


def _listen(mic: NDArray[Any], replies: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """(the output, the times of the barge-ins)"""
    canceller, pieces, barge_ins = EchoCanceller(RATE), [], []
    for step, block in enumerate(mic.reshape(-1, round(STEP_S * RATE))):
        turn, within = divmod(step, round(TURN_S / STEP_S))
        if not within:
            canceller.queue_far_end(replies[turn])
        was_talking = canceller.talking
        pieces.append(canceller.process(block))
        if canceller.talking and not was_talking:
            barge_ins.append((step + 1) * STEP_S)
    return np.concatenate([*pieces, canceller.flush()])[canceller.latency :], np.array(barge_ins)


def converse(rng: np.random.Generator, talkers: Talkers, rirs: NDArray[Any]) -> Conversation:
    """`rirs` are (positions, taps) at RATE."""
    agent, user, _ = talkers.draw(rng, TURNS * REPLY_S, RATE)
    replies, seconds = agent.reshape(TURNS, -1), user.reshape(-1, RATE)
    played, near = np.zeros((2, TURNS, TURN_S * RATE))
    for row, reply in zip(played, replies, strict=True):
        row[rng.integers(round(LATEST_START_S * RATE)) :][: len(reply)] = reply
    for turn, words in zip(INTERRUPTED_TURNS, seconds[np.argsort(-seconds.std(1))], strict=False):
        near[turn, INTERRUPTION_S * RATE :][:RATE] = at_level(words, SPEECH_DBFS - UNDER_DB)
    echo = at_level(echo_of(played.ravel(), from_onset(rng.choice(rirs))[None], DELAY), SPEECH_DBFS)
    mic = echo * np.sqrt(REPLY_S / TURN_S) + near.ravel() + noise(rng, len(echo), NOISE_DBFS)
    out, barge_ins = _listen(mic, replies)
    removed_db = 10 * np.log10(window_powers(mic, RATE, TURN_S) / window_powers(out, RATE, TURN_S))
    waits = (barge_ins - turn * TURN_S - INTERRUPTION_S for turn in INTERRUPTED_TURNS)
    return Conversation(
        list(np.delete(removed_db, INTERRUPTED_TURNS)),
        int(np.sum(~np.isin(barge_ins // TURN_S, INTERRUPTED_TURNS))),
        [wait[(wait > 0) & (wait < TURN_S - INTERRUPTION_S)].min(initial=np.inf) for wait in waits],
    )
