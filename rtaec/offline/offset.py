"""Finding by how much two recordings start apart, when that is more than a stream could follow."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray

from rtaec.dsp.meters import LARGEST_SAMPLE
from rtaec.offline.pair import Inputs, Pair
from rtaec.samples import fit_frames

REACH_S = 32  # in either direction: the 30 s that are promised, and the echo's own delay
SEGMENT_S = 4  # of the microphone per trial; drift smears a longer one's peak
LONGEST_S = 180  # of the microphone that are tried
RATE = 4000  # Hz; enough of the speech band for a sharp peak
FRAME = 256  # samples that are whitened together, so that quiet and loud passages count alike
WHITENING_FLOOR = 1e-4  # bins this far below a frame's mean power are not raised
SIGNIFICANT = 10.0  # standard deviations, over a quarter of a million lags
UNIQUE = 1.4  # the peak over any rival, as in the streaming search
RIVAL_S = 0.15  # nearer peaks are reflections
RINGING_S = 0.03  # on each side of the peak, for telling in which direction the room rings


class Offset(NamedTuple):
    delay_s: float  # of the echo after the far end
    skew: float  # correlation energy just after the peak over that just before it


def _whitened(audio: NDArray[Any], rate: int) -> NDArray[Any]:
    """(channels, samples) at RATE, with unit power wherever there is sound."""
    sound = np.where(np.abs(audio) <= LARGEST_SAMPLE, audio, np.float32(0))
    slow, hop = soxr.resample(sound, rate, RATE), FRAME // 2
    padded = fit_frames(np.pad(slow, ((hop, 0), (0, 0))), (len(slow) // hop + 3) * hop).T
    taper = np.sin(np.pi * (np.arange(FRAME, dtype=np.float32) + 0.5) / FRAME)
    spectra = np.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, FRAME, 1)[:, ::hop] * taper)
    power = np.abs(spectra) ** 2
    frames = np.fft.irfft(spectra / np.sqrt(power + WHITENING_FLOOR * power.mean(2, keepdims=True) + 1e-30)) * taper
    joined = frames[:, 1:, :hop] + frames[:, :-1, hop:]
    return np.asarray(joined.reshape(len(padded), -1)[:, : len(slow)] * np.sqrt(FRAME))


def _scores(mic: NDArray[Any], far_end: NDArray[Any]) -> NDArray[Any]:
    """Correlation in standard deviations, for each delay from -REACH_S to REACH_S."""
    size = 2 ** int(np.ceil(np.log2(far_end.shape[1])))
    correlation = np.fft.irfft(np.fft.rfft(far_end, size) * np.fft.rfft(mic, size).conj())
    return np.asarray(np.abs(correlation[:, 2 * REACH_S * RATE :: -1]).max(0) / np.sqrt(np.sum(mic**2) + RATE / 4))


def find_offset(inputs: Inputs, followed_s: float) -> Offset | None:
    """None if no echo is found, or if it comes within `followed_s` after the far end."""
    with contextlib.ExitStack() as stack:
        pair = Pair(inputs, stack)
        pair.delay_far_end(0)
        count, zero = SEGMENT_S * pair.rate, REACH_S * RATE

        def next_far_end() -> NDArray[Any]:
            piece = pair.read_far_end(count)
            return _whitened(piece, pair.rate) if piece.any() else silence

        silence = np.zeros((pair.loudspeakers, SEGMENT_S * RATE), np.float32)
        segments = [silence] * (REACH_S // SEGMENT_S + 1) + [next_far_end() for _ in range(REACH_S // SEGMENT_S)]
        for _ in range(LONGEST_S // SEGMENT_S):
            if not len(mic := pair.read_mic(count)):
                break
            segments = [*segments[1:], next_far_end()]
            scores = _scores(_whitened(mic, pair.rate).mean(0), np.concatenate(segments, 1))
            peak, near, ring = int(scores.argmax()), round(RIVAL_S * RATE), round(RINGING_S * RATE)
            if scores[peak] < SIGNIFICANT:
                continue
            if UNIQUE * scores[zero : zero + round(followed_s * RATE) + 1].max() > scores[peak]:
                break
            if UNIQUE * np.delete(scores, np.s_[max(0, peak - near) : peak + near]).max() < scores[peak]:
                after, before = scores[peak + 1 : peak + 1 + ring], scores[max(0, peak - ring) : peak]
                return Offset((peak - zero) / RATE, float(after @ after / (before @ before + 1)))
    return None
