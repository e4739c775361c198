"""Handing an open file to libsndfile without losing or leaking its descriptor."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import soundfile


@contextlib.contextmanager
def sound_file(descriptor: int, *arguments: Any, **form: Any) -> Iterator[soundfile.SoundFile]:
    """A `SoundFile` that takes over the descriptor, which is closed afterwards even if opening fails.

    On Windows libsndfile closes only the system's handle. The descriptor stays taken, and a process has 8192.
    """
    windows = sys.platform == "win32"
    try:
        with soundfile.SoundFile(descriptor, *arguments, closefd=not windows, **form) as file:
            yield file
    finally:
        if windows:
            with contextlib.suppress(OSError):  # a failed open has closed the handle; this still frees the descriptor
                os.close(descriptor)
