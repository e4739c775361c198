"""A recorded live run: a folder from which `rtaec process --replay` makes the same output."""

import contextlib
import dataclasses
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import yaml
from numpy.typing import NDArray

from rtaec.audiofile.writer import audio_writer
from rtaec.config import CONFIG_VERSION, Config
from rtaec.errors import InputError
from rtaec.support.safe_writing import create_folder, write_failed, write_text

RECORDING_VERSION = 1
MANIFEST, CONFIG, MIC, FAR_END, BANK = "run.json", "config.yaml", "mic.wav", "far_end.wav", "bank.npz"


def recorded_files(folder: Path) -> list[Path]:
    return [folder / name for name in (MANIFEST, CONFIG, MIC, FAR_END, BANK)]


def make_folder(folder: Path) -> None:
    if any(path.exists() for path in recorded_files(folder)):
        raise InputError(f"{folder} already holds a recording; give --record a new folder")
    create_folder(folder)


@contextlib.contextmanager
def recorder(
    folder: Path,
    rate: int,
    microphones: int,
    loudspeakers: int,
    config: Config,
    bank: Path | None,
    captured: bool = False,
) -> Iterator[Callable[[NDArray[np.float32], NDArray[np.float32]], None]]:
    """After `make_folder`: yield a function that appends microphone and far-end frames."""
    try:
        if bank is not None:  # banks are replaced and never changed in place, so a link keeps this version
            try:
                os.link(bank.resolve(), folder / BANK)
            except OSError:
                shutil.copyfile(bank, folder / BANK)
    except OSError as error:
        raise write_failed(folder, error) from error
    write_text(
        folder / CONFIG,
        yaml.safe_dump({"version": CONFIG_VERSION} | dataclasses.asdict(config), sort_keys=False),
    )
    manifest = {"version": RECORDING_VERSION, "bank": bank is not None, "captured": captured}
    write_text(folder / MANIFEST, json.dumps(manifest) + "\n")
    with (
        audio_writer(folder / MIC, rate, microphones, "FLOAT", live=True) as write_mic,
        audio_writer(folder / FAR_END, rate, loudspeakers, "FLOAT", live=True) as write_far_end,
    ):

        def record(mic: NDArray[np.float32], far_end: NDArray[np.float32]) -> None:
            write_far_end(far_end)
            write_mic(mic)

        yield record
