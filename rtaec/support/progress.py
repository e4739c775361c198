"""A progress bar on a terminal, and a line now and then elsewhere."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

LOG_EVERY_S = 5.0


@contextlib.contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount just done. Silent unless the logger "rtaec" shows INFO."""
    log = logging.getLogger("rtaec")
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done, due = 0.0, time.monotonic() + LOG_EVERY_S

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if total and time.monotonic() > due:
            due = time.monotonic() + LOG_EVERY_S
            log.info("%s: %.0f%%", description, 100 * done / total)

    yield advance
