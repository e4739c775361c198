"""Saying so when the microphone is held up by a far end whose pipe is idle."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator

PATIENCE_S = 2.0  # longer than a program takes to start, and shorter than a person takes to wonder
LOOK_EVERY_S = 0.1


class IdleWatch:
    """It warns once, from a thread of its own, since the one that reads is blocked."""

    def __init__(self, name: str) -> None:
        self._name, self._since, self._closed = name, math.inf, threading.Event()
        threading.Thread(target=self._watch, name="rtaec idle watch", daemon=True).start()

    def _watch(self) -> None:
        while not self._closed.wait(LOOK_EVERY_S):
            if time.monotonic() - self._since > PATIENCE_S:
                logging.getLogger("rtaec").warning(
                    "waiting for the far end in %s, and the microphone waits with it; send zeros while nothing plays, "
                    "or let rtaec run play the far end",
                    self._name,
                )
                return

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        self._since = time.monotonic()
        try:
            yield
        finally:
            self._since = math.inf

    def close(self) -> None:
        self._closed.set()
