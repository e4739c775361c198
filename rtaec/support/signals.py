"""Ending in good order when the system asks the process to stop."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

SIGNALLED = 128  # plus the signal's number: the exit status by which shells report it
# A request to end, a closed terminal, and Windows' Ctrl-Break. Python itself turns Ctrl-C into an exception.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class Signalled(SystemExit):
    def __init__(self, number: int) -> None:
        super().__init__(SIGNALLED + number)
        self.number = number


def _unwind(number: int, _frame: object) -> None:
    if not isinstance(sys.exception(), Signalled):  # a closing terminal signals twice, which would cut tidying short
        raise Signalled(number)


@contextlib.contextmanager
def unwinding_at_signals() -> Iterator[None]:
    """A signal that would kill the process raises `Signalled`, so that temporary files go and learning is saved.

    One that is ignored, as under nohup, or that the program handles itself, stays so.
    """
    may_set = threading.current_thread() is threading.main_thread()
    numbers = [number for number in STOP_SIGNALS if may_set and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, _unwind)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def interruptible(call: Callable[[], T]) -> T:
    """The result of a call into C that would lose a signal, or hold it up: it is made on a thread of its own.

    libsndfile waits on for a stalled pipe, and an exception that is raised in one of its callbacks is only printed.
    """
    future = Future[T]()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future.result()
