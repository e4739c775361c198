"""Reading impulse responses from the files that other tools write."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from rtaec.bank.archive import DAMAGED, read_header
from rtaec.bank.edit import Responses
from rtaec.bank.file import MAX_TAPS, MAX_VALUES, check_size, pieces
from rtaec.config import MAX_CHANNELS
from rtaec.errors import InputError, require
from rtaec.support.signals import interruptible

AXES = ("position", "loudspeaker", "tap")
AUDIO_SUFFIXES = (".wav", ".flac", ".aif", ".aiff")
RATE_NAMES = ("rate", "fs", "sr", "sample_rate", "samplerate", "samplingrate", "sampling_rate")
USUAL_TAPS = 128  # an axis this long may be time, however long another is;
CLEAR_RATIO = 10  # a shorter one is not, if another is this many times longer
LEAST_TAPS = 32  # a shorter axis is not time, and a smaller array is not a response


def _check_count(path: Path, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(f"{path} holds an array of {shape}, more than a bank's {MAX_VALUES // 2**28} GiB; split it")


def _npz_arrays(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive, np.load(path) as arrays:
        names = ("rirs", "rate") if "rtaec_bank_version" in arrays else arrays.files
        numeric = {}
        for name in names:
            with archive.open(f"{name}.npy") as member:
                shape, _, dtype = read_header(member)
            _check_count(path, shape)
            if not dtype.hasobject:
                numeric[name] = arrays[name]
        return numeric


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flattened(f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, np.ndarray | int | float):
        yield name, np.asarray(value)


def _hdf5_arrays(path: Path, wanted: str = "") -> dict[str, Any]:
    h5py, arrays = require("h5py", "sofa", f"reading {path.name}"), {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name.startswith(wanted):
            _check_count(path, item.shape)
            arrays[name.replace("/", ".")] = np.asarray(item)

    with h5py.File(path) as file:
        file.visititems(visit)
    return arrays


def _mat_arrays(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, matlab

    try:
        return dict(_flattened("", loadmat(path, simplify_cells=True)))
    except NotImplementedError:  # version 7.3 is HDF5, with the axes reversed
        return {name: array.T for name, array in _hdf5_arrays(path).items()}
    except (matlab.MatReadError, IndexError) as error:
        raise ValueError(error) from error


def _arrange(path: Path, name: str, array: NDArray[Any], axes: str | None) -> NDArray[Any]:
    """Bring an array to (position, loudspeaker, tap), or say that its axes are ambiguous."""
    if axes is None and name == "rirs" and array.ndim == 3:
        return array
    if axes is None:
        array = array.squeeze()
        others = sorted(array.shape)[:-1]
        guess = [
            "tap" if n == max(array.shape) else "position" if n > MAX_CHANNELS else "loudspeaker" for n in array.shape
        ]
        # A second long axis could be time, and a lone short one could count positions.
        second_long = max(others, default=0) >= min(USUAL_TAPS, max(LEAST_TAPS, max(array.shape) / CLEAR_RATIO))
        if second_long or len(set(guess)) < len(guess) or set(guess) == {"tap", "loudspeaker"}:
            raise InputError(
                f"{path}: the axes of {name or 'its array'} {array.shape} are ambiguous; name them in order "
                f"from {', '.join(AXES)}, as in --axes {','.join(guess if len(set(guess)) == len(guess) else AXES)}"
            )
        order = guess
    else:
        order = [word.strip().lower().removesuffix("s") for word in axes.split(",")]
        array = array if len(order) == array.ndim else array.squeeze()
        if len(order) != array.ndim or len(set(order) & set(AXES)) < len(order) or "tap" not in order:
            raise InputError(f"{path}: --axes must name each axis of {array.shape} once, from {', '.join(AXES)}")
    order += [axis for axis in AXES if axis not in order]
    return array.reshape(array.shape + (1,) * (3 - array.ndim)).transpose([order.index(axis) for axis in AXES])


def _from_arrays(path: Path, arrays: dict[str, Any], axes: str | None, variable: str | None) -> tuple[Any, Any]:
    real = {name: array for name, array in arrays.items() if array.dtype.kind in "fiu"}
    rates = [a.item() for name, a in real.items() if a.size == 1 and name.rpartition(".")[2].lower() in RATE_NAMES]
    large = [name for name, array in real.items() if max(array.shape, default=0) >= LEAST_TAPS]
    solid = [name for name in large if real[name].squeeze().ndim > 1] or large
    name = variable or ("rirs" if "rirs" in real else solid[0] if len(solid) == 1 else None)
    if name is None or name not in real:
        listed = ", ".join(f"{name} {real[name].shape}" for name in large) or "none"
        raise InputError(f"{path}: choose the responses with --variable; its arrays of real numbers are: {listed}")
    return _arrange(path, name, real[name], axes), rates[0] if rates else None


def _delayed(path: Path, rirs: NDArray[Any], delays: NDArray[Any]) -> NDArray[Any]:
    """Put each response's Data.Delay, in samples and their fractions, before its taps."""
    if not delays.any():
        return rirs
    delays = delays.reshape(delays.shape + (1,) * (rirs.ndim - 1 - delays.ndim))  # one for all emitters
    fits = delays.ndim < rirs.ndim and all(n in (1, rirs.shape[axis]) for axis, n in enumerate(map(int, delays.shape)))
    if not (fits and delays.min() >= 0 and delays.max() <= MAX_TAPS):
        raise InputError(
            f"{path}: Data.Delay {delays.shape} must give each response of Data.IR {rirs.shape} "
            f"0 to {MAX_TAPS} samples; mend it, or set it to zero"
        )
    delays, taps = np.broadcast_to(delays, rirs.shape[:-1]), rirs.shape[-1] + math.ceil(delays.max())
    _check_count(path, (*delays.shape, taps))
    out, size = np.zeros((*delays.shape, taps), np.float32), 2 * taps  # padded, so that no ringing wraps around
    for index, delay in np.ndenumerate(delays):
        if delay % 1:
            turn = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * delay)
            out[index] = np.fft.irfft(np.fft.rfft(rirs[index], size) * turn)[:taps]
        else:
            out[index][int(delay) : int(delay) + rirs.shape[-1]] = rirs[index]
    return out


def _from_sofa(path: Path, axes: str | None) -> tuple[Any, Any]:
    """Data.IR is (measurement, receiver[, emitter], tap). Each receiver is a microphone position of its own."""
    arrays = _hdf5_arrays(path, "Data.")
    if "Data.IR" not in arrays or "Data.SamplingRate" not in arrays:
        raise InputError(f"{path} holds no impulse responses (Data.IR); save it in an FIR convention")
    rirs, rate = arrays["Data.IR"], arrays["Data.SamplingRate"].flat[0]
    emitters_last = rirs.ndim == 4 and rirs.shape[2] > rirs.shape[3]  # as in FIR-E
    rirs = _delayed(path, rirs.swapaxes(2, 3) if emitters_last else rirs, arrays.get("Data.Delay", np.zeros(1)))
    if axes is not None:
        return _arrange(path, "Data.IR", rirs.swapaxes(2, 3) if emitters_last else rirs, axes), rate
    return rirs.reshape(rirs.shape[0] * rirs.shape[1], -1, rirs.shape[-1]), rate


def _from_audio(path: Path, axes: str | None) -> tuple[Any, Any]:
    with path.open("rb") as handle, soundfile.SoundFile(handle) as file:
        _check_count(path, (file.frames, file.channels))
        taps = file.read(dtype="float32", always_2d=True)
        return _arrange(path, "", taps, axes or "tap,loudspeaker"), file.samplerate


def _read(path: Path, axes: str | None, variable: str | None) -> tuple[Any, Any]:
    suffix = path.suffix.lower()
    if suffix in AUDIO_SUFFIXES:
        return interruptible(lambda: _from_audio(path, axes))
    if suffix == ".sofa":
        return _from_sofa(path, axes)
    if suffix == ".npy":
        return _from_arrays(path, {"": np.load(path, mmap_mode="r")}, axes, None)
    if suffix in (".npz", ".mat"):
        return _from_arrays(path, (_npz_arrays if suffix == ".npz" else _mat_arrays)(path), axes, variable)
    raise InputError(f"{path} is of an unknown kind; give .npz, .npy, .mat, .sofa, WAV or FLAC files, or a folder")


def _read_file(path: Path, rate: int | None, axes: str | None, variable: str | None) -> Responses:
    try:
        rirs, own_rate = _read(path, axes, variable)
    except InputError:
        raise
    except (*DAMAGED, OSError, KeyError, RuntimeError, zlib.error) as error:
        raise InputError(
            f"cannot read responses from {path}: {error}; check that it is whole and of that kind"
        ) from error
    if own_rate is None and rate is None:
        raise InputError(f"{path} does not state its sample rate; give it with --rate")
    if own_rate is not None and rate is not None and own_rate != rate:
        raise InputError(f"{path} states a rate of {own_rate:g} Hz, not {rate}; leave out --rate")
    check_size(rirs.shape, rate or own_rate, str(path))
    with np.errstate(over="ignore"):
        rirs = np.asarray(rirs, np.float32)
    if not all(np.isfinite(piece).all() for piece in pieces(rirs)):
        raise InputError(f"{path} holds values that are NaN or infinite; remove those responses")
    if not rirs.any():
        raise InputError(f"{path} holds only silence; remove it")
    return Responses(rirs, round(rate or own_rate), str(path))


def read_responses(
    path: Path, rate: int | None = None, axes: str | None = None, variable: str | None = None
) -> list[Responses]:
    """One file, or each audio file under a folder as a position with a channel per loudspeaker."""
    if not path.exists():
        raise InputError(f"there is no file or folder {path}; check the path")
    if not path.is_dir():
        return [_read_file(path, rate, axes, variable)]
    files = [
        file for file in path.rglob("*") if file.suffix.lower() in AUDIO_SUFFIXES and not file.name.startswith(".")
    ]
    if not files:
        raise InputError(f"{path} holds no WAV or FLAC files; name other kinds of file one by one")
    files.sort(key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(12), str(file)))
    return [_read_file(file, rate, axes, variable) for file in files]
