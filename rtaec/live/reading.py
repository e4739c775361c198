"""A session's clean audio and its far end, side by side and at the program's rate."""

import numpy as np

from rtaec.engine.running import Aligner
from rtaec.live.session import Frames, Session
from rtaec.support import samples


class Reader:
    """The clean audio is late by the canceller's latency, which may grow. The far end is made just as late."""

    def __init__(self, session: Session, rate: int) -> None:
        self._outputs, loudspeakers = session.outputs, session.backend.loudspeakers
        self._aligned = Aligner(session.core)
        self._resampler = samples.Resampler(session.backend.rate, rate, self._outputs + loudspeakers)
        self._far_end = np.zeros((0, loudspeakers), np.float32)  # whose clean audio has yet to come
        self._pieces = [np.zeros((0, self._outputs + loudspeakers), np.float32)]
        self.ready = 0  # frames

    def gather(self, frames: Frames) -> bool:
        """False if there were none."""
        if not len(frames.clean):
            return False
        both = np.pad(frames.clean, ((0, 0), (0, self._far_end.shape[1])))
        heard_at = self._aligned(np.arange(len(both)))  # the other frames are the latency's silence
        due, self._far_end = np.split(np.concatenate([self._far_end, frames.far_end]), [len(heard_at)])
        both[heard_at, self._outputs :] = due
        self._pieces.append(self._resampler.convert(both, last=False))
        self.ready += len(self._pieces[-1])
        return True

    def take(self, count: int) -> tuple[samples.Frames, samples.Frames]:
        both = np.concatenate(self._pieces) if len(self._pieces) > 1 else self._pieces[0]
        self._pieces, self.ready = [both[count:]], self.ready - count
        return both[:count, : self._outputs], both[:count, self._outputs :]
