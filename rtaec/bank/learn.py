"""Adding a running canceller's converged filters to a bank, on a thread of its own."""

import atexit
import logging
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.bank.convert import resample
from rtaec.bank.edit import Responses, append, locked
from rtaec.bank.file import pieces
from rtaec.dsp.maths.taps import impulse_response
from rtaec.dsp.path_change.snapshots import SLOTS, Snapshots, collect
from rtaec.errors import RtaecError
from rtaec.jit.kernels import prepare
from rtaec.notices import Code, Notice
from rtaec.support.safe_writing import check_output

SAVE_EVERY_S = 20.0  # a kill loses at most this much learning
DUPLICATE_DB = -12.0  # mismatch, after fitting delay and gain, below which two responses are one position
COMPARED_S = 0.064  # of each response: the direct sound and early reflections tell positions apart
COMPARED_HZ = (200.0, 3000.0)  # speech excites this band well, so every learnt entry is exact in it
OVERSAMPLING = 8  # of the correlation, relative to that band, so that its peak is not missed


def mismatch_db(response: NDArray[Any], rirs: NDArray[Any], rate: int) -> float:
    """How far `response` (loudspeakers, taps) is from the nearest of `rirs`, up to delay, gain and sign."""
    taps = round(COMPARED_S * rate)
    low, high = (round(edge * 2 * COMPARED_S) for edge in COMPARED_HZ)

    def band(responses: NDArray[Any]) -> NDArray[Any]:
        spectra = np.fft.rfft(responses[..., :taps], 2 * taps)[..., :high]
        spectra[..., :low] = 0
        return np.asarray(spectra / (np.linalg.norm(spectra, axis=(-2, -1), keepdims=True) + 1e-30))

    ours, size = band(response).conj(), 2 * high * OVERSAMPLING
    best = max(np.abs(np.fft.irfft((band(piece) * ours).sum(1), size)).max() for piece in pieces(rirs)) * size / 2
    return float(10 * np.log10(max(1e-6, 1 - best**2)))


class Learner:
    def __init__(self, path: Path, snapshots: list[Snapshots], rate: int, limit: int) -> None:
        check_output(path)
        self.warning: Notice | None = None
        self._finaliser: Any = None
        self._path, self._rate, self._limit = path, rate, limit
        self._snapshots, self._weights = snapshots, np.empty(snapshots[0].shape, np.float32)
        prepare(collect)
        self._saved: dict[tuple[int, int], int] = {}  # (microphone, slot) -> version
        self._nudged, self._closed, self._abandoned, self._wake = 0, False, False, threading.Event()
        self._thread = threading.Thread(target=self._keep_saving, name="rtaec learner", daemon=True)
        self._thread.start()
        atexit.register(self._close_at_exit)

    def end_with(self, owner: object) -> None:
        """If `owner` is dropped and this has not been closed, the thread saves once more and ends."""
        self._finaliser = weakref.finalize(owner, self._abandon)
        self._finaliser.atexit = False

    def _abandon(self) -> None:
        """The garbage collector calls this on any thread, so it waits for nothing."""
        self._abandoned = True
        self._wake.set()

    def nudge(self) -> None:
        """Save early if the slots fill up, as they do when a file runs far faster than real time."""
        if self._snapshots[0].episodes >= self._nudged + SLOTS // 2:
            self._nudged = self._snapshots[0].episodes
            self._wake.set()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            atexit.unregister(self._close_at_exit)
            if self._finaliser is not None:
                self._finaliser.detach()
            self._wake.set()
            self._thread.join()
            self._save()

    def _close_at_exit(self) -> None:
        try:
            self.close()
        except RtaecError as error:
            logging.getLogger("rtaec").warning("%s", error)

    def _keep_saving(self) -> None:
        while True:
            self._wake.wait(SAVE_EVERY_S)
            self._wake.clear()
            if self._closed:
                return
            is_last = self._abandoned
            try:
                self._save()
            except RtaecError as error:  # the next turn tries again
                self.warning = Notice(Code.BANK_NOT_SAVED, str(error))
            if is_last:
                if self.warning is not None:
                    logging.getLogger("rtaec").warning("%s", self.warning.text)
                atexit.unregister(self._close_at_exit)
                return

    def _unsaved(self) -> dict[tuple[int, int], tuple[int, NDArray[Any]]]:
        """Newest first, because of two copies of one path the later is the better."""
        found = {}
        for age in range(SLOTS):
            for microphone, snapshots in enumerate(self._snapshots):
                slot = (snapshots.episodes - 1 - age) % SLOTS
                version = collect(snapshots, slot, self._weights)
                if version > self._saved.get((microphone, slot), 0):
                    found[microphone, slot] = version, impulse_response(self._weights)
        return found

    def _save(self) -> None:
        if not (unsaved := self._unsaved()):
            return
        with locked(self._path) as bank:
            rate, known = (self._rate, []) if bank is None else (bank.rate, [bank.rirs])
            room, new = self._limit - sum(map(len, known)), []
            for _, learnt in unsaved.values():
                response = resample(learnt, self._rate, rate)
                if all(mismatch_db(response, rirs, rate) > DUPLICATE_DB for rirs in known):
                    new.append(response)
                    known.append(response[None])
            if new and room > 0:
                append(self._path, bank, Responses(np.stack(new[:room]), rate, "learnt"))
        full = f"{self._path} is full, so new positions are not added; raise learn_limit or start a new bank"
        self.warning = Notice(Code.BANK_FULL, full) if len(new) > max(0, room) else None
        self._saved |= {key: version for key, (version, _) in unsaved.items()}
