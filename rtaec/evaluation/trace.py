"""A summary of a run of any length in bounded memory, for the report."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.reader import sound_only
from rtaec.engine.running import Core

EXCERPT_S = 30.0  # of audio that is kept for the players
COLUMNS = 1600  # at most, in a spectrogram or a curve; beyond that neighbours are merged
FRAME_S = 0.032


class _Thinned:
    """Rows in time order. When they become too many, pairs are averaged."""

    def __init__(self) -> None:
        self.rows: list[NDArray[Any]] = []
        self.stride, self._pending = 1, 0
        self._sum: Any = 0.0

    def add(self, row: NDArray[Any]) -> None:
        self._sum, self._pending = self._sum + row, self._pending + 1
        if self._pending == self.stride:
            self.rows.append(self._sum / self.stride)
            self._sum, self._pending = 0.0, 0
        if len(self.rows) == COLUMNS:
            self.rows = [(a + b) / 2 for a, b in zip(self.rows[::2], self.rows[1::2], strict=True)]
            self.stride *= 2


class Signal:
    """The start of one channel, and its whole spectrogram."""

    def __init__(self, rate: int) -> None:
        self.rate, self.frames, self.spectra = rate, 0, _Thinned()
        self._taper, self._rest = np.hanning(2 * round(FRAME_S * rate / 2)), np.zeros(0, np.float32)
        self._start: list[NDArray[Any]] = [self._rest]

    def add(self, piece: NDArray[Any]) -> None:
        piece, size = sound_only(piece), len(self._taper)
        if (room := round(EXCERPT_S * self.rate) - self.frames) > 0:
            self._start.append(piece[:room])
        self.frames, self._rest = self.frames + len(piece), np.concatenate([self._rest, piece])
        while len(self._rest) >= size:
            self.spectra.add(np.abs(np.fft.rfft(self._rest[:size] * self._taper) / self._taper.sum()) ** 2)
            self._rest = self._rest[size // 2 :]

    @property
    def excerpt(self) -> NDArray[Any]:
        return np.concatenate(self._start)


class Trace:
    """An observer for `process_recording`. It follows the first microphone."""

    def __init__(self) -> None:
        self.signals: list[Signal] = []  # before and after
        self.curves = _Thinned()  # seconds, ERLE, linear ERLE, delay, drift

    def __call__(self, canceller: Core, shift_ms: float, mic: NDArray[Any], clean: NDArray[Any]) -> None:
        self.signals = self.signals or [Signal(canceller.sample_rate) for _ in range(2)]
        for signal, piece in zip(self.signals, (mic, clean), strict=True):
            signal.add(piece[:, 0])
        stats = canceller.stats(0.0)
        delay_ms = np.nan if stats.delay_ms is None else stats.delay_ms + shift_ms
        self.curves.add(np.array([stats.seconds, stats.erle_db, stats.linear_erle_db, delay_ms, stats.drift_ppm]))
