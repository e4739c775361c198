"""Bringing a bank to a canceller's rate, block size and length, once, in the user's cache."""

import contextlib
import hashlib
import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray

from rtaec.bank.file import Bank, check_size, fit_length, open_bank, pieces, write_bank
from rtaec.errors import InputError, RtaecError
from rtaec.support.paths import cache_folder

CONVERSION = 1  # part of the cache key; raise it when the result changes
QUICK_VALUES = 10**6  # a smaller bank converts in under a second, which needs no message
ONSET_SHARE = 0.5  # the first peak of this height relative to the highest is the direct sound
ONSET_SAMPLE = 64  # entries from which the usual onset and the strongest loudspeaker are taken
OVERSAMPLING = 32  # a peak is placed to this fraction of a sample
PEAK_REACH = 12  # samples on each side from which it is interpolated
MARGIN = 64  # zeros around a response while it is resampled or shifted, for the ringing


def resample(rirs: NDArray[Any], rate: int, new_rate: int) -> NDArray[Any]:
    """Resample the last axis so that the responses keep their gain."""
    if rate == new_rate:
        return rirs
    rows = fit_length(rirs, rirs.shape[-1] + MARGIN).reshape(-1, rirs.shape[-1] + MARGIN)
    taps = -(-rirs.shape[-1] * new_rate // rate)
    out = np.stack([fit_length(soxr.resample(row, rate, new_rate), taps) for row in rows])
    return np.asarray(out.reshape(*rirs.shape[:-1], taps) * (rate / new_rate), np.float32)


def onsets(responses: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The fractional position and the sign of the direct sound in each row."""
    padded = np.pad(responses, ((0, 0), (PEAK_REACH, 2 * PEAK_REACH)))
    size, rows = np.abs(responses), np.arange(len(responses))[:, None]
    first = (size >= ONSET_SHARE * size.max(1, keepdims=True)).argmax(1)
    around = np.arange(-PEAK_REACH, PEAK_REACH + 1)
    fine = np.arange(-OVERSAMPLING, 3 * OVERSAMPLING) / OVERSAMPLING
    distance = around[:, None] - fine
    taper = np.cos(np.pi * distance / (2 * PEAK_REACH + 8)) ** 2
    curve = padded[rows, first[:, None] + PEAK_REACH + around] @ (np.sinc(distance) * taper)
    peak = np.abs(curve).argmax(1)
    return first + fine[peak], np.where(curve[rows[:, 0], peak] < 0, -1, 1)


def _reference(rirs: NDArray[Any]) -> tuple[int, float]:
    """The loudspeaker that entries are lined up by, and its usual onset."""
    sample = rirs[:: -(-len(rirs) // ONSET_SAMPLE)]
    strongest = int(np.abs(sample).max(2).mean(0).argmax())
    return strongest, float(np.median(onsets(sample[:, strongest])[0]))


def _line_up(rirs: NDArray[Any], reference: int, anchor: float, taps: int) -> NDArray[Any]:
    """Give every entry the same onset, sign and energy, so that entries differ by position alone."""
    position, sign = onsets(rirs[:, reference])
    size = 2 ** int(np.ceil(np.log2(max(rirs.shape[2], taps + position.max()) + anchor + MARGIN)))
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(size) * (position - anchor)[:, None]).astype(np.complex64)
    moved = np.fft.irfft(np.fft.rfft(rirs, size) * turn[:, None])[..., :taps]
    return np.asarray(moved * (sign / (np.linalg.norm(moved, axis=(1, 2)) + 1e-30))[:, None, None], np.float32)


def _convert(bank: Bank, rate: int, block: int, partitions: int, lead: int | None) -> NDArray[Any]:
    taps, ratio, reference, anchor, skipped = partitions * block, rate / bank.rate, 0, 0.0, 0.0
    if lead is not None:
        reference, usual = _reference(bank.rirs)
        # Other loudspeakers may be nearer than the reference, and must not lose their onset.
        skipped = max(0.0, min(usual, usual_onset(bank)) * ratio - lead)
        anchor = usual * ratio - skipped
        taps = min(taps, block * max(1, int(np.ceil((bank.rirs.shape[2] * ratio - skipped) / block))))
    check_size((*bank.rirs.shape[:2], taps), rate, f"{bank.path} at {rate} Hz")
    out, done = np.empty((*bank.rirs.shape[:2], taps), np.float32), 0
    for piece in pieces(bank.rirs):
        if not np.isfinite(piece).all():
            raise InputError(f"{bank.path} is damaged: it holds values that are not numbers; make it again")
        moved = resample(piece, bank.rate, rate)
        out[done : done + len(piece)] = (
            fit_length(moved, taps) if lead is None else _line_up(moved, reference, anchor, taps)
        )
        done += len(piece)
    return out


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def converted(bank: Bank, rate: int, block: int, partitions: int, lead: int | None = None) -> Bank:
    """`bank` for a filter of `partitions` blocks. With `lead`, lined up for use as a prior, and maybe shorter."""
    if lead is None and (bank.rate, bank.block, bank.rirs.shape[2]) == (rate, block, partitions * block):
        return bank
    status = bank.path.stat()
    family = _digest(bank.path.resolve(), rate, block, partitions, lead)
    content = _digest(CONVERSION, status.st_size, status.st_mtime_ns, bank.rirs[0].tobytes(), bank.rirs[-1].tobytes())
    path = cache_folder() / "converted" / f"{family}-{content}.npz"
    with contextlib.suppress(InputError):
        return open_bank(path)
    if bank.rirs.size > QUICK_VALUES:
        logging.getLogger("rtaec").info("converting %s for these settings, once", bank.path.name)
    rirs = _convert(bank, rate, block, partitions, lead)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for outdated in set(path.parent.glob(f"{family}-*.npz")) - {path}:
            with contextlib.suppress(OSError):  # Windows keeps a file that is still mapped; it goes next time
                outdated.unlink()
        write_bank(path, rirs, rate, bank.origin, block)
        return open_bank(path)
    except (OSError, RtaecError):  # no usable cache: the mapping outlives a temporary file
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            write_bank(Path(folder, path.name), rirs, rate, bank.origin, block)
            return open_bank(Path(folder, path.name))


def usual_onset(bank: Bank) -> int:
    """The tap at which the first sound from any loudspeaker usually arrives."""
    return int(np.median(onsets(np.abs(bank.rirs[:ONSET_SAMPLE]).max(1))[0]))
