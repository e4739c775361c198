"""One participant's canceller, and the hints that the wall clock gives it about their microphone."""

import logging
import math
import time

import numpy as np
from numpy.typing import NDArray

from rtaec.agents.stamps import Stamps
from rtaec.engine.running import Core
from rtaec.engine.stats import Stats, notices
from rtaec.errors import InputError
from rtaec.notices import Code
from rtaec.support.samples import Frames

SLIP_S = 0.15  # a frame that is later than this may follow lost ones; a network's jitter stays below it
LOST_S = 10.0  # audio that is this late never comes
PACED = 0.5  # a frame that follows the last by less than this share of its length is part of a backlog
SETTLING_S = 1.0  # the promptest frame in this time sets the microphone's clock against the wall's
FILLED_S = 0.2  # a known loss up to this is filled in, which keeps the far end in step to the sample
BUFFERED_S = 1.0  # the most by which a jitter buffer shows a loss later than it paused
CHECK_EVERY_S = (1.0, 60.0)  # for new warnings, and while the old ones stand, since a diagnosis takes some 20 ms

_log = logging.getLogger("rtaec")


class Listener:
    """`began_at` is the wall clock's time at the first sample that it will hear."""

    def __init__(self, core: Core, began_at: float) -> None:
        self.core, self.heard_at, self._far_end, self._rate = core, -math.inf, core.far_end, core.sample_rate
        self._origin = began_at  # of the timeline
        self._stamps, self._busy_s = Stamps(), 0.0
        self._unsure = True  # whether the audio of a pause is lost, or is still to come
        self._promptest_s, self._settled_at = math.inf, began_at
        self._real: NDArray[np.bool_] = np.zeros(0, bool)  # which frames of the coming output were not filled in
        self._spare = np.zeros((0, core.outputs), np.int16)
        self._warned, self._check_at, self._check_every_s = set[Code](), began_at, CHECK_EVERY_S[0]

    @property
    def stats(self) -> Stats:
        return self.core.stats(self._busy_s)

    def _behind_s(self, at: float) -> float:
        """From the read position to this time."""
        return at - self._origin - self._far_end.position / self._rate

    def _after(self, at: float) -> int:
        return round(self._behind_s(at) * self._rate)

    def _settle(self, at: float) -> None:
        backlog = self._behind_s(at) < -SLIP_S and not self.core.is_following  # audio that held the echo was none
        if backlog or self._behind_s(at) > SLIP_S:
            self.core.slip(self._after(at))
        self._origin, self._unsure = self._origin + self._behind_s(at), False
        self._promptest_s, self._settled_at = math.inf, at

    def _follow_clock(self, now: float, length_s: float, counted: bool) -> bool:
        """Late audio comes all at once, so whatever is missing when the frames are paced again has been lost.

        True if this frame ends a pause in which that may have happened.
        """
        since_s, self.heard_at, began_at = now - self.heard_at, now, now - length_s
        if since_s > length_s + SLIP_S:
            self._unsure = self._unsure or not counted
            return not counted and since_s < math.inf
        if self._unsure and since_s > PACED * length_s:
            self._settle(began_at)
        elif not self._unsure:
            self._promptest_s = min(self._promptest_s, self._behind_s(began_at))
            if self._promptest_s < 0 or now > self._settled_at + SETTLING_S:
                self._origin, self._promptest_s, self._settled_at = self._origin + self._promptest_s, math.inf, now
        return False

    def hear(self, pcm: bytes, stamp: int | None) -> bytes:
        """`stamp` is the transport's for these frames, if it has one."""
        began, now, core = time.perf_counter(), time.monotonic(), self.core
        samples = np.frombuffer(pcm, np.int16)
        frames = len(samples) // core.microphones
        lost = self._stamps.lost_before(stamp, frames)
        # A loss that is longer than the pause before it comes from a new stream's stamps.
        counted = lost is not None and lost / self._rate < now - self.heard_at + BUFFERED_S
        lost = (lost or 0) * counted
        if lost > FILLED_S * self._rate:
            self.core.slip(lost)
            lost = 0
        if self._follow_clock(now, (lost + frames) / self._rate, counted):
            lost = core.missing  # so that no block holds audio from both sides of the pause
            self.core.slip(-lost)
        clean = self._process_filled(samples, lost) if lost or len(self._spare) else core.process_pcm(samples)
        if core.outputs < core.microphones:  # a framework's frame keeps its channels, so each holds the beam
            clean = clean.repeat(core.microphones)
        self._busy_s += time.perf_counter() - began
        if now >= self._check_at:
            self._warn(now)
        return clean.tobytes()

    def _process_filled(self, samples: NDArray[np.int16], lost: int) -> NDArray[np.int16]:
        """The filters skip digital silence. It is taken out of the output again, which it reaches a latency later."""
        mic = samples.reshape(-1, self.core.microphones)
        before = np.pad(self._real, (0, self.core.latency - len(self._real)), constant_values=True)
        real = np.concatenate([before, np.arange(lost + len(mic)) >= lost])
        out = self.core.process_pcm(np.pad(mic, ((lost, 0), (0, 0))).ravel()).reshape(-1, self.core.outputs)
        clean, self._real = np.concatenate([self._spare, out[real[: len(out)]]]), real[len(out) :]
        self._spare = clean[len(mic) :]
        return clean[: len(mic)].ravel()

    def _warn(self, now: float) -> None:
        """An agent that has not spoken yet is no fault."""
        standing = {code: text for code, text in notices(self.stats) if code != Code.FAR_END_SILENT}
        for kind in standing.keys() - self._warned:
            _log.warning("%s", standing[kind])
        self._check_every_s = min(2 * self._check_every_s, CHECK_EVERY_S[1]) if standing else CHECK_EVERY_S[0]
        self._warned, self._check_at = self._warned | standing.keys(), now + self._check_every_s

    def play(self, frames: Frames, rate: int, at: float, follows: bool) -> None:
        """It sounds from this time on, or else `follows` what was played before."""
        if self._unsure and self._behind_s(now := time.monotonic()) < -SLIP_S:  # a backlog from before the call
            self._settle(now)
        elif (behind_s := self._behind_s(time.monotonic())) > LOST_S:
            self.core.slip(round((behind_s - LOST_S / 2) * self._rate))
        try:
            self._far_end.put(frames, rate, None if follows else self._after(at))
        except InputError as error:  # the agent must go on talking
            _log.warning("%s", error)

    def cut(self, at: float) -> None:
        self._far_end.cut(max(0, self._after(at)))

    def unplayed(self, at: float) -> Frames:
        return self._far_end.unplayed(self._after(at))
