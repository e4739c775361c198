"""Opening a recording with the library that reads it: libsndfile if it can, else FFmpeg."""

import contextlib
from pathlib import Path

from rtaec.audiofile.reader import AudioFile, NeedsFFmpeg, RawFormat, Recording, choose_track


def open_recording(path: Path, raw: RawFormat, track: int | None = None, besides: int | None = None) -> Recording:
    """With no `track`, the file must have only one, or only one `besides` that which is taken."""
    with contextlib.suppress(NeedsFFmpeg), contextlib.ExitStack() as stack:
        file = stack.enter_context(contextlib.closing(AudioFile(path, raw)))
        choose_track(file.name, [""], track, besides)
        stack.pop_all()
        return file
    from rtaec.audiofile.containers.decoding import ContainerTrack

    return ContainerTrack(path, track, besides)
