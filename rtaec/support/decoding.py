"""Reading text and YAML files as editors and spreadsheets save them."""

import codecs
import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from rtaec.errors import InputError

MAX_YAML_BYTES = 65536  # a full config is about 2 kB
# What "ANSI" means on Windows around the world, then the Cyrillic and Japanese pages of DOS and Unix.
CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258",
    "cp874", "cp932", "gbk", "cp949", "cp950", "cp866", "koi8-u", "euc-jp",
)  # fmt: skip
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decoded(data: bytes, encodings: Iterable[str]) -> Iterator[tuple[str, str]]:
    for encoding in encodings:
        with contextlib.suppress(UnicodeDecodeError):
            yield encoding, data.decode(encoding).rstrip("\x1a").replace("\xa0", " ")


def readings(path: Path, max_bytes: int) -> dict[str, str]:
    """The text by encoding: one for UTF-8, UTF-16 or UTF-32, and else one for each code page that it could be in."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 1024} kB; is it the right file?")
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    texts = dict(_decoded(data, encodings or ["utf-8-sig"]))
    if not (texts or encodings or 0 in data):
        texts = dict(_decoded(data, CODE_PAGES))
    if not texts:
        raise InputError(f"{path} is not a text file; save it as UTF-8")
    return texts


def read_text(path: Path, max_bytes: int) -> str:
    """For files in which only the ASCII matters, so that any of the readings will do."""
    return next(iter(readings(path, max_bytes).values()))


class _Loader(yaml.SafeLoader):
    """Reads numbers as people write them (1e-2; 010 is ten), and refuses repeated keys and aliases."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if keys[index] in keys[:index]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is set twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):  # a few nested aliases can expand to gigabytes
            raise yaml.MarkedYAMLError(problem="aliases are not supported", problem_mark=self.get_mark())
        return super().compose_node(parent, index)


def _number(_loader: _Loader, node: Any) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(node.value)
        except ValueError:
            continue
    return str(node.value)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+.0123456789")
)
for _tag in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _number)


def parse_yaml(text: str, source: str) -> Any:
    try:
        return yaml.load(text.expandtabs(), _Loader)
    except (yaml.YAMLError, RecursionError, ValueError, KeyError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or "this is not YAML"
        raise InputError(f"{place}: {problem}; write one 'key: value' per line") from error


def read_mapping(path: Path) -> dict[Any, Any]:
    content = parse_yaml(read_text(path, MAX_YAML_BYTES), str(path))
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold one 'key: value' per line, with a space after the colon")
    return content or {}


def check_keys(keys: Iterable[Any], known: Iterable[str], source: str) -> None:
    """Refuse an unknown key, and name the nearest right one."""
    names = list(known)
    for key in keys:
        if key not in names:
            nearest = difflib.get_close_matches(str(key).lower(), names, n=1, cutoff=0)[0]
            raise InputError(f"{source}: unknown key {key!r}; did you mean {nearest!r}?")


def without_version(keys: Mapping[Any, Any], known: int, source: str) -> dict[Any, Any]:
    """The other keys, once the optional `version` has been found to be `known`."""
    others = dict(keys)
    version, number = others.pop("version", known), math.nan
    with contextlib.suppress(ValueError):
        number = float(str(version))  # it may be in quotes
    if number > known:
        raise InputError(f"{source} has version {version!s:.20}, but this rtaec reads {known}; upgrade rtaec")
    if number != known:
        raise InputError(f"{source}: there is no version {version!r:.20}; write version: {known}, or leave it out")
    return others
