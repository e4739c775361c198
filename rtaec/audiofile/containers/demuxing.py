"""Opening a local container, and reading its packets as far as they go."""

import contextlib
import io
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from rtaec.errors import InputError

# FFmpeg gets the open file, and no protocol with which a playlist or a reference could open anything else.
NOTHING_ELSE = {"protocol_whitelist": "none"}
# A tag need not be UTF-8. From version 19 on PyAV keeps such bytes by itself, and has no option for it.
ANY_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
LAST_BYTES = 2**20  # the picture and sound that a recorder may have been writing when it crashed
MISJUDGED_S = 0.05  # FFmpeg puts a Matroska file's start this much too late if it has Opus of a low rate
HEAD_BYTES = 1024  # that tell what kind of file FFmpeg has refused
_PLAYLIST = re.compile(rb"^\W*(EXTM3U|ffconcat|playlist\]|v=0\s|file\s+')|<(MPD|\w*Playlist|asx|smil)\b", re.IGNORECASE)
_MP4, _MATROSKA = re.compile(rb"....(ftyp|mdat|wide)", re.DOTALL), b"\x1a\x45\xdf\xa3"


def damaged(path: Path, how: str) -> InputError:
    return InputError(f"{path} is damaged: {how}; copy it again, or let ffmpeg convert what is left")


def _refusal(path: Path, head: bytes, reason: str) -> InputError:
    if _PLAYLIST.search(head):
        return InputError(
            f"{path} is a playlist, and rtaec opens no file that another names; give the recording itself"
        )
    if _MP4.match(head):
        return InputError(
            f"{path} is damaged or cut short: its index is missing or unreadable; copy it again, or if its recorder "
            "crashed, have it repaired, and record to .mkv in future"
        )
    if head.startswith(_MATROSKA):
        return damaged(path, "its header is unreadable")
    return InputError(
        f"{path} is not audio that rtaec can read ({reason}); "
        "check the file, or give --raw-rate for headerless PCM in a .raw file"
    )


@contextlib.contextmanager
def open_container(path: Path) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(io.FileIO(path))  # no Python runs in its methods, so no Ctrl-C is lost there
            head = file.read(HEAD_BYTES)
            file.seek(0)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
        if not head:
            raise InputError(f"{path} is empty; check how it was recorded or copied")
        try:
            container = stack.enter_context(av.open(file, "r", container_options=NOTHING_ELSE, **ANY_TAGS))
        except (av.FFmpegError, OSError) as error:
            raise _refusal(path, head, error.strerror or "unreadable") from error
        yield container


def is_format(container: Any, name: str) -> bool:
    return name in container.format.name.split(",")


def origin_s(container: Any) -> Fraction:
    """The time stamp at which the recording starts. What lies before zero is an encoder's lead-in."""
    start_s = Fraction(max(0, container.start_time or 0), av.time_base)
    return Fraction() if is_format(container, "matroska") and start_s < MISJUDGED_S else start_s


def packets(path: Path, container: Any, streams: list[Any]) -> Iterator[Any]:
    """Those of the streams, in the file's order. An error in the last bytes is where a recorder has crashed."""
    for stream in container.streams:
        if stream not in streams:
            stream.discard = av.stream.Discard.all
    size, read = path.stat().st_size, 0
    try:
        for packet in container.demux(streams):
            if packet.size:
                read = packet.pos or read
                yield packet
    except (av.FFmpegError, OSError) as error:
        if size - read > LAST_BYTES or not read:
            raise damaged(path, f"it cannot be read past {100 * read // size}% of its length") from error
