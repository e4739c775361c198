"""The worker's wake-up, and closing a library that may hang."""

import ctypes
import sys
import threading
from collections.abc import Callable

from rtaec.jit.foreign import address_of, call
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import State

CLOSE_S = 0.7  # PortAudio and JACK wait for minutes on a server that has died
POLL_MS = 1  # sleep of the portable wake-up
FOREVER = -1  # DISPATCH_TIME_FOREVER; the other waits ignore their second argument
SEMAPHORE_BYTES = 64  # at least sizeof(sem_t) on every Linux


def closes_in_time(close: Callable[[], object]) -> bool:
    closer = threading.Thread(target=close, daemon=True)
    closer.start()
    closer.join(CLOSE_S)
    return not closer.is_alive()


class Wakeup(State):
    """A POSIX semaphore on Linux, a dispatch semaphore on macOS, and a short sleep elsewhere."""

    post: int  # addresses of C functions; 0 if there is nothing to post
    wait: int
    handle: int

    def __init__(self, platform: str = sys.platform) -> None:
        library = ctypes.CDLL("kernel32" if platform == "win32" else None)
        if platform == "linux":
            self._semaphore = (ctypes.c_int64 * (SEMAPHORE_BYTES // 8))()
            library.sem_init(self._semaphore, 0, 0)
            self.post, self.wait = address_of(library.sem_post), address_of(library.sem_wait)
            self.handle = ctypes.addressof(self._semaphore)
        elif platform == "darwin":
            library.dispatch_semaphore_create.restype = ctypes.c_void_p
            self.handle = library.dispatch_semaphore_create(ctypes.c_long(0))
            self.post = address_of(library.dispatch_semaphore_signal)
            self.wait = address_of(library.dispatch_semaphore_wait)
        elif platform == "win32":
            self.wait, self.handle = address_of(library.Sleep), POLL_MS
        else:
            self.wait, self.handle = address_of(library.usleep), 1000 * POLL_MS


@entry
def wake(wakeup: Wakeup) -> None:
    if wakeup.post:
        call(wakeup.post, wakeup.handle, 0)


@kernel
def sleep(wakeup: Wakeup) -> None:
    """May return early, as after a signal, so callers check their condition again."""
    call(wakeup.wait, wakeup.handle, FOREVER)
