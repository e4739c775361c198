"""Crossing between kernels and C: callbacks, and the worker's wake-up."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import sigutils, types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from rtaec.dsp.compiler import OPTIONS, cached, kernel
from rtaec.dsp.foreign import address_of, call
from rtaec.dsp.state import State, array_view

CLOSE_S = 0.7  # PortAudio and JACK wait for minutes on a server that has died
POLL_MS = 1  # sleep of the portable wake-up
FOREVER = -1  # DISPATCH_TIME_FOREVER; the other waits ignore their second argument
SEMAPHORE_BYTES = 64  # at least sizeof(sem_t) on every Linux


@functools.cache
def c_callback(function: Callable[..., int], signature: Any) -> Any:
    """Compile `function` for C to call. Its `address` stays valid for the life of the process."""
    compiled = cached(CFunc(function, sigutils.normalize_signature(signature), {}, dict(OPTIONS)), function)
    compiled.compile()
    return compiled


def state_caster(kind: type[State]) -> Any:
    """An intrinsic that turns a callback's `void *` into a state of that class."""

    @intrinsic
    def cast(_typing: Any, _pointer: Any) -> Any:
        return kind._numba_type_(types.voidptr), lambda _context, _builder, _signature, args: args[0]

    return cast


@intrinsic
def frames_at(_typing: Any, _pointer: Any, _frames: Any, _channels: Any) -> Any:
    """C's interleaved float32 buffer as an array. numba.carray needs the memory runtime."""
    kind = types.float32[:, ::1]

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer, *shape = args
        return array_view(context, builder, kind, builder.bitcast(pointer, ir.FloatType().as_pointer()), shape)

    return kind(types.voidptr, types.intp, types.intp), emit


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


@kernel
def wake(wakeup: Wakeup) -> None:
    if wakeup.post:
        call(wakeup.post, wakeup.handle, 0)


@kernel
def sleep(wakeup: Wakeup) -> None:
    """May return early, as after a signal, so callers check their condition again."""
    call(wakeup.wait, wakeup.handle, FOREVER)
