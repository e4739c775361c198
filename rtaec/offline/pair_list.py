"""Finding the pairs of a batch: by the AEC Challenge's file names, or in a CSV list."""

import codecs
import csv
import io
import locale
import logging
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from rtaec.errors import InputError
from rtaec.offline.pair import Inputs
from rtaec.support.decoding import readings

MAX_LIST_BYTES = 2**26  # hundreds of thousands of rows
SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".aif", ".aiff")
FAR_END_ENDINGS = ("_lpb", "_far")
_MIC_COLUMN = re.compile(r"mic(rophone)?")
_FAR_END_COLUMN = re.compile(r"(far|farend|lpb|ref|reference)(\d*|l|r|left|right)")
_OUTPUT_COLUMN = re.compile(r"out(put)?")
_WESTERN = "cp1252"
# Western names have an accent or two among ASCII letters. Other scripts, read as Western, become runs and symbols.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])|[^\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°€\u2013\u2014\u2019]")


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


def _rows(path: Path, text: str) -> Iterator[Item]:
    """The header row may follow a title, and decides between comma, semicolon, tab and bar."""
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


def _names(items: Iterable[Item], path: Path) -> list[str]:
    """The files' names as far as the list spells them."""
    files = (file for inputs, output in items for file in (inputs.mic, *inputs.far_end, output))
    return [str(file).removeprefix(str(path.parent)) for file in files]


def _files_found(items: Iterable[Item]) -> int:
    return sum(os.path.exists(file) for inputs, _ in items for file in (inputs.mic, *inputs.far_end))


def _in_list(path: Path) -> list[Item]:
    """A list does not state its code page, but it names files: the right reading finds the most of them."""
    lists, errors = {}, []
    for encoding, text in readings(path, MAX_LIST_BYTES).items():
        try:
            lists[encoding] = tuple(_rows(path, text))
        except InputError as error:  # half of a wrongly read character can be a delimiter
            errors.append(error)
    if not lists:
        raise errors[0]
    if len(distinct := set(lists.values())) > 1:
        found = {items: _files_found(items) for items in distinct}
        lists = {encoding: items for encoding, items in lists.items() if found[items] == max(found.values())}
    first = next(iter(lists.values()))
    if len(set(lists.values())) == 1:
        return list(first)
    own = codecs.lookup(locale.getencoding()).name
    assumed = own if own in lists else _WESTERN
    unsure = [name for name in _names(lists.get(assumed, first), path) if not name.isascii()]
    garbled = [name for name in unsure if assumed not in lists or (assumed == _WESTERN and _GARBLED.search(name))]
    advice = 'save it as UTF-8 (in Excel: "CSV UTF-8")'
    if garbled:
        raise InputError(f"{path} is in an unknown code page, which garbles names, as in {garbled[0]!r}; {advice}")
    logging.getLogger("rtaec").warning(
        "%s is not in Unicode, and is read as %s; if names such as %r are wrong, %s", path, assumed, unsure[0], advice
    )
    return list(lists[assumed])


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
