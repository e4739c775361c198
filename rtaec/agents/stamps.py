"""Telling lost packets from the time stamps of those that arrive."""

import collections
import statistics

REMEMBERED = 9  # steps between stamps; the median of so many is one without a loss
WHOLE = 0.1  # of a packet: stamps that skip anything but whole packets are times of arrival, and tell nothing


class Stamps:
    """Transports do not agree on a stamp's unit, so it is taken from the stamps themselves."""

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None
        self._ticks: collections.deque[float] = collections.deque(maxlen=REMEMBERED)  # per frame of audio

    def lost_before(self, stamp: int | None, frames: int) -> int | None:
        """The frames of audio that are missing before a packet of so many, if the stamps tell."""
        last, self._last = self._last, None if stamp is None or not frames else (stamp, frames)
        if last is None or self._last is None or (step := self._last[0] - last[0]) <= 0:
            return None
        self._ticks.append(step / last[1])
        packets = (step / statistics.median_low(self._ticks) - last[1]) / frames
        return max(0, round(packets)) * frames if abs(packets - round(packets)) < WHOLE else None
