"""The loudspeaker's queue: an inbox whose receiver is the device's callback."""

from rtaec.dsp.far_end.inbox import NEVER, Inbox
from rtaec.dsp.far_end.playout import Playout
from rtaec.dsp.far_end.sender import PAUSE_S, Sender
from rtaec.engine.producer import Producer
from rtaec.support.samples import Frames

PLAYBACK_S = 30.0  # audio that may wait to be played; Python may stall for as long as is queued


def silent_playout() -> Playout:
    """For the callbacks of a stream that only listens."""
    return Playout(Inbox(1, 0))


class Playback:
    """`rate` is the loudspeaker's own, and `buffer_s` the time from leaving the queue to sounding."""

    def __init__(self, name: str, channels: int, rate: int, buffer_s: float) -> None:
        self.name, self.rate, self.buffer_s = name, rate, buffer_s
        self._sender = Sender(channels, rate)
        self._producer, self.playout = Producer(self._sender), Playout(self._sender.inbox)

    @property
    def is_playing(self) -> bool:
        return self._sender.contents.end > self.playout.taken

    @property
    def queued_s(self) -> float:
        return self._producer.waiting / self.rate

    def space(self, rate: int) -> int:
        """The frames of this rate that `play` may be given now."""
        return max(0, int((PLAYBACK_S - self.queued_s) * rate))

    def play(self, frames: Frames, rate: int, more: bool = False) -> None:
        """With `more`, the next piece belongs to the same reply however late it comes."""
        self._producer.put(frames, rate, None)
        self._sender.longest_pause = NEVER if more else round(PAUSE_S * self.rate)

    def stop(self) -> float:
        """Drop what is queued. Returns the seconds of its reply that have left the queue."""
        return self._producer.cut()
