"""The live status: one line that is redrawn on a terminal, and log lines elsewhere."""

import contextlib
import logging
import shutil
import sys
import time
from typing import Self

from rtaec.engine.stats import Stats

REDRAW_S = 0.2
LOG_EVERY_S = 5.0


def status_line(stats: Stats) -> str:
    delay = "?" if stats.delay_ms is None else f"{stats.delay_ms:.0f}"
    mic, far, out = (max(-99, level) for level in (stats.mic_dbfs, stats.far_end_dbfs, stats.output_dbfs))
    return (
        f"mic {mic:.0f} far {far:.0f} out {out:.0f} dB|ERLE {stats.erle_db:.0f}|delay {delay} ms|"
        f"{round(stats.drift_ppm):+d} ppm|load {stats.real_time_factor:.0%}|dropouts {stats.dropouts}"
        + (f"|lost {stats.lost_frames}" if stats.lost_frames else "")
    )


class Status:
    def __init__(self) -> None:
        self._log = logging.getLogger("rtaec")
        self._redraws = sys.stderr.isatty() and self._log.isEnabledFor(logging.INFO)
        self._redraw_at, self._log_at = 0.0, time.monotonic() + LOG_EVERY_S
        self.warned: set[str] = set()

    def __enter__(self) -> Self:
        self._log.addFilter(self._make_room)
        return self

    def __exit__(self, *_exception: object) -> None:
        self._log.removeFilter(self._make_room)
        self.clear()

    def _make_room(self, _record: logging.LogRecord) -> bool:
        """A message from any thread starts on a clear line."""
        self.clear()
        return True

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._redraw_at

    def show(self, stats: Stats) -> None:
        self._redraw_at = time.monotonic() + REDRAW_S
        for code, text in zip(stats.warning_codes, stats.warnings, strict=True):
            if code not in self.warned:
                self.warned.add(code)
                self._log.warning("%s", text)
        if self._redraws:
            self._draw(status_line(stats)[: shutil.get_terminal_size().columns - 1])
        elif time.monotonic() >= self._log_at:
            self._log_at = time.monotonic() + LOG_EVERY_S
            self._log.info("%.0f s: %s", stats.seconds, status_line(stats).replace("|", ", "))

    def clear(self) -> None:
        if self._redraws:
            self._draw("")

    @staticmethod
    def _draw(line: str) -> None:
        with contextlib.suppress(OSError):  # the terminal may have closed
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
