"""Finding by how much two recordings start apart, when that is more than a stream could follow."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtaec.offline.pair import Inputs, Pair
from rtaec.offline.whitening import EQUAL_SHARE, RATE, REACH_S, SIGNIFICANT, nearest_peak, slowed, whitened

SEGMENT_S = 4  # of the microphone per trial; drift smears a longer one's peak
LONGEST_S = 180  # of the microphone that are tried
COPY_S = 0.25  # windows whose levels are compared
COPY_TOLERANCE = 0.01  # of their power; no loudspeaker and room keep it so exactly
COPY_WINDOWS = 3  # that must agree; fewer may do so by chance
RINGING_S = 0.03  # on each side of the peak, for telling in which direction the room rings


class Offset(NamedTuple):
    delay_s: float  # of the echo after the far end
    skew: float  # correlation energy just after the peak over that just before it


def _scores(mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
    """Correlation in standard deviations, for each delay from -REACH_S to REACH_S."""
    size = 2 ** int(np.ceil(np.log2(far_end.shape[1])))
    correlation = np.fft.irfft(np.fft.rfft(far_end, size) * np.fft.rfft(mic, size).conj())
    return np.asarray(np.abs(correlation[:, 2 * REACH_S * RATE :: -1]).max(0) / np.sqrt(np.sum(mic**2) + RATE / 4))


def _is_copy(mic: NDArray[Any], far_end: NDArray[Any]) -> bool:
    """Whether the two hold the very same material, such as one jingle mixed into both, rather than an echo."""
    size = round(COPY_S * RATE)
    count = len(mic) // size
    heard, played = (np.square(x[: count * size, 0]).reshape(count, size).sum(1) for x in (mic, far_end))
    return bool(np.sum(np.abs(heard - played) < COPY_TOLERANCE * played) >= COPY_WINDOWS)


def find_offset(inputs: Inputs, followed_s: float) -> Offset | None:
    """None if no echo is found, or if it comes within `followed_s` after the far end."""
    with contextlib.ExitStack() as stack:
        pair = Pair(inputs, stack)
        pair.delay_far_end(0)
        count, zero, ring = SEGMENT_S * pair.rate, REACH_S * RATE, round(RINGING_S * RATE)

        def segment(audio: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
            slow = slowed(audio, pair.rate)
            return slow, whitened(slow) if slow.any() else slow.T

        far_end = [segment(np.zeros((count, pair.loudspeakers), np.float32))] * (REACH_S // SEGMENT_S + 1)
        far_end += [segment(pair.read_far_end(count)) for _ in range(REACH_S // SEGMENT_S)]
        for _ in range(LONGEST_S // SEGMENT_S):
            mic, white_mic = segment(pair.read_mic(count))
            if not len(mic):
                break
            far_end = [*far_end[1:], segment(pair.read_far_end(count))]
            scores = _scores(white_mic.mean(0), np.concatenate([white for _, white in far_end], 1))
            if scores.max() < SIGNIFICANT:
                continue
            if scores[zero : zero + round(followed_s * RATE) + 1].max() >= EQUAL_SHARE * scores.max():
                break
            peak = nearest_peak(scores, zero)
            delay_s, aligned = (peak - zero) / RATE, np.concatenate([slow for slow, _ in far_end])[2 * zero - peak :]
            if abs(delay_s) > followed_s and _is_copy(mic, aligned):
                break
            after, before = scores[peak + 1 : peak + 1 + ring], scores[max(0, peak - ring) : peak]
            return Offset(delay_s, float(after @ after / (before @ before + 1)))
    return None
