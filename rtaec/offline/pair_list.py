"""Finding the pairs of a batch: by the AEC Challenge's file names, or in a CSV list."""

import codecs
import contextlib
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
from rtaec.support.names import file_name, readable

MAX_LIST_BYTES = 2**26  # hundreds of thousands of rows
SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".aif", ".aiff")
CONTAINER_SUFFIXES = (
    ".m4a",
    ".mp4",
    ".mov",
    ".mkv",
    ".mka",
    ".webm",
    ".flv",
    ".ts",
    ".avi",
    ".aac",
    ".opus",
    ".caf",
    ".wma",
)
FAR_END_ENDINGS = ("_lpb", "_far")
_MIC_COLUMN = re.compile(r"mic(rophone)?")
_FAR_END_COLUMN = re.compile(r"(far|farend|lpb|ref|reference)(\d*|l|r|left|right)")
_TRACK_COLUMNS = (re.compile(r"mic(rophone)?track"), re.compile(r"(far|farend|lpb|ref|reference)track"))
_OUTPUT_COLUMN = re.compile(r"out(put)?")
_WESTERN = "cp1252"
# Western names have an accent or two among ASCII letters. Other scripts, read as Western, become runs and symbols.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])|[^\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°€\u2013\u2014\u2019]")

Tracks = tuple[int | None, int | None]  # of the microphone and of the far end


class Item(NamedTuple):
    inputs: Inputs
    output: Path  # relative to the batch's output folder


def _clean_name(mic: Path) -> str:
    return re.sub(r"_mic$", "", mic.stem, flags=re.IGNORECASE) + "_clean.wav"


def _inputs(mic: Path, far_end: Iterable[Path], tracks: Tracks) -> Inputs:
    return Inputs(mic, tuple(far_end), mic_track=tracks[0], far_end_track=tracks[1])


def _in_folder(folder: Path, tracks: Tracks) -> Iterator[Item]:
    """A container beside another file of its name is taken to have been converted, and only one is used."""
    visible = sorted(file for file in folder.rglob("*") if not file.name.startswith("."))
    plain, containers = ([f for f in visible if f.suffix.lower() in each] for each in (SUFFIXES, CONTAINER_SUFFIXES))
    by_stem = {(file.parent, file.stem.lower()): file for file in (*containers, *plain)}
    one_each = set({(file.parent, file.stem): file for file in containers}.values())
    for mic in sorted([*plain, *containers]):
        stem, output = mic.stem.lower(), mic.parent.relative_to(folder) / _clean_name(mic)
        is_container = mic.suffix.lower() in CONTAINER_SUFFIXES
        if stem.endswith("_mic") and (not is_container or by_stem[mic.parent, stem] == mic):
            stems = [mic.stem[: -len("_mic")] + ending for ending in FAR_END_ENDINGS]
            found = (by_stem.get((mic.parent, each.lower())) for each in stems)
            far_end = next(filter(None, found), mic.with_stem(stems[0]))  # a missing one fails that pair alone
            yield Item(Inputs(mic, (far_end,)), output)
        elif any(tracks) and mic in one_each and not stem.endswith(("_mic", "_clean", *FAR_END_ENDINGS)):
            yield Item(_inputs(mic, (), tracks), output)


def _columns(row: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [index for index, cell in enumerate(row) if pattern.fullmatch(re.sub(r"[\W_]", "", cell.lower()))]


def _track(cells: list[str], where: str) -> int | None:
    if not cells:
        return None
    with contextlib.suppress(ValueError):
        if (number := float(cells[0].replace(",", "."))).is_integer() and number >= 1:  # a spreadsheet may add decimals
            return int(number)
    raise InputError(f"{where}: {cells[0]!r} is no track; give its number, counted from 1")


def _is_header(row: list[str]) -> bool:
    return bool(_columns(row, _MIC_COLUMN)) and any(_columns(row, each) for each in (_FAR_END_COLUMN, *_TRACK_COLUMNS))


def _rows(path: Path, text: str, tracks: Tracks) -> Iterator[Item]:
    """The header row may follow a title, and decides between comma, semicolon, tab and bar."""
    for delimiter in ",;\t|":
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        header = next((row for row in rows if _is_header(row) or (any(tracks) and _columns(row, _MIC_COLUMN))), None)
        if header is not None:
            break
    else:
        raise InputError(f"{path} has no header row with the columns mic and far_end (or far_end_track); add one")
    wanted = [_columns(header, pattern) for pattern in (_MIC_COLUMN, _FAR_END_COLUMN, _OUTPUT_COLUMN, *_TRACK_COLUMNS)]
    for row in rows:
        cells = [file_name(cell.strip().replace("\\", "/")) for cell in row] + [""] * len(header)
        mic, far_end, output, *named = ([cells[index] for index in columns if cells[index]] for columns in wanted)
        if row == header or not (mic or far_end):
            continue
        where = f"{path}, line {rows.line_num}"
        if not mic:
            raise InputError(f"{where}: the mic cell is empty; fill it or delete the row")
        if any("\0" in name for name in (*mic, *far_end, *output)):
            raise InputError(f"{where}: a name holds a null character; save the list again as CSV")
        usual = (None, None) if far_end else tracks
        own = _track(named[0], where) or usual[0], _track(named[1], where) or usual[1]
        inputs = _inputs(path.parent / mic[0], [path.parent / name for name in far_end], own)
        relative = Path(mic[0])
        inside = Path() if relative.is_absolute() or ".." in relative.parts else relative.parent
        yield Item(inputs, Path(output[0]) if output else inside / _clean_name(relative))


def _names(items: Iterable[Item], path: Path) -> list[str]:
    """The files' names as far as the list spells them."""
    files = (file for inputs, output in items for file in (inputs.mic, *inputs.far_end, output))
    return [readable(str(file).removeprefix(str(path.parent))) for file in files]


def _files_found(items: Iterable[Item]) -> int:
    return sum(os.path.exists(file) for inputs, _ in items for file in (inputs.mic, *inputs.far_end))


def _in_list(path: Path, tracks: Tracks) -> list[Item]:
    """A list does not state its code page, but it names files: the right reading finds the most of them."""
    lists, errors = {}, []
    for encoding, text in readings(path, MAX_LIST_BYTES).items():
        try:
            lists[encoding] = tuple(_rows(path, text, tracks))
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


def find_pairs(source: Path, tracks: Tracks = (None, None)) -> list[Item]:
    try:
        items = list(_in_folder(source, tracks) if source.is_dir() else _in_list(source, tracks))
    except csv.Error as error:
        raise InputError(f"{source} is not a CSV list ({error}); save it as CSV") from error
    if not items:
        raise InputError(
            f"{source} holds no pairs; name files NAME_mic.wav and NAME_lpb.wav, list them in a CSV file, "
            "or give --mic-track and --far-end-track for recordings that hold both"
        )
    return items
