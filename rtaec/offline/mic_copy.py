"""A recording's far end without its copy of the microphone. The copy must go before the far end is shifted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.reader import Source, sound_only
from rtaec.config import Config, block_frames
from rtaec.dsp.mic_copy.fit import Fit, take_over
from rtaec.dsp.mic_copy.removal import CopyRemover, remove_from_blocks
from rtaec.support.samples import fit_frames

AHEAD_S = 0.16  # the detector reads this far ahead, which is about what it takes to notice a change
PIECE_BLOCKS = 100  # read at a time: about a second
SETTLED_LOOKS = 16  # a fit that has been refined for a second is good enough to start from
JUDGED_FRAMES = 80  # 20 s of a copy, in which it shows whether the loudspeakers play it


class WithoutCopy:
    """A `Source` of the far end. `mic` is a reader of its own, and `start` a fit to begin with."""

    def __init__(self, far_end: Source, mic: Source, rate: int, start: Fit | None = None) -> None:
        self.channels, self._far, self._mic = far_end.channels, far_end, mic
        self._block, self._ahead = block_frames(Config(block=None), rate), round(AHEAD_S * rate)
        self.remover = CopyRemover(far_end.channels, mic.channels, self._block, rate, self._ahead)
        if start is not None:
            self.remover.detector.start_from(start)
        self._ready, self._left, self.ended = np.zeros((0, self.channels), np.float32), 0, False

    def _in_blocks(self, piece: NDArray[Any]) -> NDArray[np.float32]:
        padded = fit_frames(sound_only(piece), PIECE_BLOCKS * self._block)
        return np.ascontiguousarray(padded.reshape(PIECE_BLOCKS, self._block, -1).transpose(0, 2, 1), np.float32)

    def clean_piece(self) -> NDArray[np.float32]:
        """The next piece. Only the first is short, and silence follows the far end's last frame."""
        frames = PIECE_BLOCKS * self._block
        far_end, mic = self._far.read(frames), self._mic.read(frames)
        self._left, self.ended = self._left + len(far_end), min(len(far_end), len(mic)) < frames
        remove_from_blocks(self.remover, self._in_blocks(mic), blocks := self._in_blocks(far_end))
        early, self._ahead = self._ahead, 0
        return blocks.transpose(0, 2, 1).reshape(frames, -1)[early:]

    def read(self, frames: int) -> NDArray[np.float32]:
        while len(self._ready) < frames:
            self._ready = np.concatenate([self._ready, self.clean_piece()])
        count = min(frames, self._left)
        piece, self._ready, self._left = self._ready[:count], self._ready[count:], self._left - count
        return piece


def find_copy(far_end: Source, mic: Source, rate: int, advance: Callable[[float], None]) -> Fit | None:
    """Read until a copy has been judged, or to the end. `advance` gets counts of frames."""
    cleaner, lasting = WithoutCopy(far_end, mic, rate), Fit(far_end.channels, mic.channels)
    detector, feedback, has_lasted = cleaner.remover.detector, cleaner.remover.feedback, False
    while not cleaner.ended and not (has_lasted and feedback.frames >= JUDGED_FRAMES):
        advance(len(cleaner.clean_piece()))
        if detector.learnt >= SETTLED_LOOKS and not has_lasted:
            take_over(detector.fit, lasting)
            has_lasted = True
    return lasting if has_lasted and not feedback.played else None
