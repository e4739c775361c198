"""Finding the pairs of a batch: by the AEC Challenge's file names, or in a CSV list."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rtaec.errors import InputError
from rtaec.offline.pair import Inputs
from rtaec.text import read_text

MAX_LIST_BYTES = 2**26  # hundreds of thousands of rows
SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".aif", ".aiff")
FAR_END_ENDINGS = ("_lpb", "_far")
_MIC_COLUMN = re.compile(r"mic(rophone)?")
_FAR_END_COLUMN = re.compile(r"(far|farend|lpb|ref|reference)(\d*|l|r|left|right)")
_OUTPUT_COLUMN = re.compile(r"out(put)?")


class Item(NamedTuple):
    inputs: Inputs
    output: Path  # relative to the batch's output folder


def _clean_name(mic: Path) -> str:
    return re.sub(r"_mic$", "", mic.stem, flags=re.IGNORECASE) + "_clean.wav"


def _in_folder(folder: Path) -> Iterator[Item]:
    files = sorted(f for f in folder.rglob("*") if f.suffix.lower() in SUFFIXES and not f.name.startswith("."))
    by_stem = {(file.parent, file.stem.lower()): file for file in files}
    for mic in (file for file in files if file.stem.lower().endswith("_mic")):
        stems = [mic.stem[: -len("_mic")] + ending for ending in FAR_END_ENDINGS]
        found = (by_stem.get((mic.parent, stem.lower())) for stem in stems)
        far_end = next(filter(None, found), mic.with_stem(stems[0]))  # a missing one fails that pair alone
        yield Item(Inputs(mic, (far_end,)), mic.parent.relative_to(folder) / _clean_name(mic))


def _columns(row: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [index for index, cell in enumerate(row) if pattern.fullmatch(re.sub(r"[\W_]", "", cell.lower()))]


def _in_list(path: Path) -> Iterator[Item]:
    """The header row may follow a title, and decides between comma, semicolon, tab and bar."""
    text = read_text(path, MAX_LIST_BYTES)
    for delimiter in ",;\t|":
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        header = next((row for row in rows if _columns(row, _MIC_COLUMN) and _columns(row, _FAR_END_COLUMN)), None)
        if header is not None:
            break
    else:
        raise InputError(f"{path} has no header row with the columns mic and far_end; add one")
    wanted = [_columns(header, pattern) for pattern in (_MIC_COLUMN, _FAR_END_COLUMN, _OUTPUT_COLUMN)]
    for row in rows:
        cells = [cell.strip().replace("\\", "/") for cell in row] + [""] * len(header)
        mic, far_end, output = ([cells[index] for index in columns if cells[index]] for columns in wanted)
        if row == header or not (mic or far_end):
            continue
        if not mic:
            raise InputError(f"{path}, line {rows.line_num}: the mic cell is empty; fill it or delete the row")
        inputs = Inputs(path.parent / mic[0], tuple(path.parent / name for name in far_end))
        relative = Path(mic[0])
        inside = Path() if relative.is_absolute() or ".." in relative.parts else relative.parent
        yield Item(inputs, Path(output[0]) if output else inside / _clean_name(relative))


def find_pairs(source: Path) -> list[Item]:
    try:
        items = list(_in_folder(source) if source.is_dir() else _in_list(source))
    except csv.Error as error:
        raise InputError(f"{source} is not a CSV list ({error}); save it as CSV") from error
    if not items:
        raise InputError(
            f"{source} holds no pairs; name files NAME_mic.wav and NAME_lpb.wav, or list them in a CSV file"
        )
    return items
