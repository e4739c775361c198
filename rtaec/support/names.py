"""File names as text, in any locale. Python holds the bytes that the locale cannot read as lone surrogates."""

import codecs
import io
import os
import re
import sys
from typing import Any

_UNREAD_BYTES = re.compile("[\udc80-\udcff]+")


def file_name(text: str) -> str:
    """A name that a document spells. If the locale cannot, as the C locale, the file is taken to be named in UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode())
    return text


def readable(text: str) -> str:
    """For a document in Unicode: the bytes of file names that the locale could not read are read as UTF-8."""
    return _UNREAD_BYTES.sub(lambda run: run[0].encode(errors="surrogateescape").decode(errors="replace"), text)


def _bytes_or_escapes(error: Any) -> tuple[str | bytes, int]:
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.lookup_error("backslashreplace")(error)


def print_any_text() -> None:
    """Let standard output give a file's name as it is, and escape other characters that the locale lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error(__name__, _bytes_or_escapes)
        sys.stdout.reconfigure(errors=__name__)
