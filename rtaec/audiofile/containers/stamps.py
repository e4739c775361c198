"""Laying decoded audio out by its time stamps: a late start and holes become silence, and overlaps are cut.

Stamps are rounded, and a browser's jitter by many milliseconds. So audio is joined up as it comes, and only a step in
the stamps that lasts counts as a hole.
"""

import collections
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

AROUND = 16  # pieces on each side of a step that show whether it lasts: about a third of a second
STEP_S = 0.008  # less than the shortest usual packet, and more than any rounding
ROUNDING_S = 0.002  # a hole this near to a whole number of packets is that many
DRIFT_LIMIT_S = 0.08  # stamps that creep away from the samples are followed from here on, before lips would lose sync
RESTART_S = 2.0  # stamps that go back further start afresh, as where two recordings were joined

Piece = tuple[int | None, NDArray[np.float32]]  # the number of its first frame by its stamp, and (frames, channels)


def _leads(pieces: Iterable[Piece]) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Each piece, with the frames by which its stamp is ahead of the audio before it."""
    count = lead = 0
    for stamp, audio in pieces:
        lead = lead if stamp is None else stamp - count
        count += len(audio)
        yield lead, audio


def _step(past: Iterable[int], coming: list[int], rate: int, packet: int) -> int:
    """By how much the stamps move for good at the first coming piece. Late stamps are jitter, so the least count."""
    before = list(past)
    if min(coming) - max(before) <= STEP_S * rate and min(before) - max(coming) <= STEP_S * rate:
        return 0
    step = min(coming) - min(before)
    whole = packet * round(step / packet)
    return whole if abs(step - whole) <= ROUNDING_S * rate else step


def laid_out(pieces: Iterable[Piece], rate: int) -> Iterator[NDArray[np.float32] | int]:
    """Audio, and between it counts of silent frames."""
    source = _leads(pieces)
    coming, past = collections.deque(itertools.islice(source, AROUND)), collections.deque[int](maxlen=AROUND)
    followed = excess = packet = 0  # the lead that has been made up for, and frames still to be cut
    while coming:
        (lead, audio), step = coming[0], 0
        if not past:
            step = lead
        elif abs(lead - past[-1]) > STEP_S * rate and len(coming) > 1:
            step = _step(past, [each for each, _ in coming], rate, packet)
        elif abs(lead - followed) > DRIFT_LIMIT_S * rate and len(coming) > 1:
            step = min((each - followed for each, _ in coming), key=abs)
            step *= abs(step) > DRIFT_LIMIT_S * rate
        if step:
            followed += step
            excess -= step if step > -RESTART_S * rate or not past else 0
            past.clear()
        if excess < 0:
            yield -excess
        past.append(lead)
        cut = min(max(0, excess), packet := len(audio))
        excess = max(0, excess) - cut
        yield audio[cut:]
        coming.popleft()
        coming.extend(itertools.islice(source, 1))
