"""One audio track of a container, read in pieces from the recording's start."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.containers.demuxing import damaged, is_format, open_container, origin_s, packets
from rtaec.audiofile.containers.stamps import STEP_S, Piece, laid_out
from rtaec.audiofile.reader import LOWEST_RATE_HZ, choose_track
from rtaec.errors import InputError
from rtaec.notices import Code, Notice

LONGEST_HOLE_S = 6 * 3600  # no call pauses for longer; a damaged stamp would fill the disk with silence
SHORT_S = 1.0  # a file that ends this much before the length that it states has lost its end
UNREAD_SHARE, UNREAD_BYTES = 0.1, 2**14  # more of a file than its index and tags take after the last packet
SKIPPED_BYTES = 1024  # more than lies between two blocks of a sound Matroska file
CONTAINER, LOSSY = "CONTAINER", "LOSSY"  # a format and a subtype, beside those of libsndfile
_SUBTYPES = {"u8": "PCM_16", "s16": "PCM_16", "s32": "PCM_24"}  # by a lossless decoder's samples
_ENCRYPTED_TAGS = ("enca", "drms", "aavd")
_STOCK_TITLES = ("SoundHandler", "Core Media Audio")  # that mp4 writers give to every track


def track_title(stream: Any) -> str:
    tags = {key.lower(): value.strip() for key, value in stream.metadata.items()}
    title = tags.get("title") or tags.get("name") or tags.get("handler_name", "")
    return "" if title in _STOCK_TITLES else title


def _description(stream: Any) -> str:
    title, decoder = track_title(stream), stream.codec_context
    name = repr(title) if title else "untitled"
    if decoder is None:
        return f"{name}, in an unknown codec"
    return f"{name}, {decoder.channels} channel{'s' * (decoder.channels != 1)}"


class ContainerTrack:
    """A `Recording`. All tracks of a file start together, with silence where one begins later."""

    format, is_file = CONTAINER, True

    def __init__(self, path: Path, track: int | None, besides: int | None) -> None:
        self.path, self.name, self.warnings = path, str(path), list[Notice]()
        with contextlib.ExitStack() as stack:
            container = self._container = stack.enter_context(open_container(path))
            streams = container.streams.audio
            if not streams:
                raise InputError(f"{path} has no audio track; check that the recorder's sound was switched on")
            self.track = choose_track(self.name, [_description(stream) for stream in streams], track, besides)
            self.tracks, self._stream = len(streams), streams[self.track - 1]
            self._origin_s, self._end_s, self._packet_count = float(origin_s(container)), 0.0, 0
            self._is_indexed = is_format(container, "mp4") and bool(self._stream.frames)
            self._read_bytes = 0
            self._check_codec()
            frames = stack.enter_context(contextlib.closing(self._decoded()))
            if (first := next(frames, None)) is None:
                raise InputError(f"{path} holds no audio in track {self.track}; check how it was recorded")
            if first.sample_rate < LOWEST_RATE_HZ:
                raise damaged(path, f"it claims a rate of {first.sample_rate} Hz")
            self._opened = stack.pop_all()
        self.rate: int = first.sample_rate  # a header may have the rate and channels of HE-AAC's core
        self.channels: int = len(first.layout.channels)
        codec = self._stream.codec_context.codec
        self.subtype = _SUBTYPES.get(first.format.packed.name, "FLOAT") if codec.lossless else LOSSY
        self._stated_s = (container.duration or 0) / av.time_base
        self.frames: int | None = round(self._stated_s * self.rate) or None
        self._pieces = laid_out(self._converted(itertools.chain([first], frames), first.layout), self.rate)
        self._rest: NDArray[np.float32] | int = 0

    def close(self) -> None:
        self._opened.close()

    def _encrypted(self) -> InputError:
        return InputError(f"{self.path} is encrypted; export an unprotected copy from the program that made it")

    def _check_codec(self) -> None:
        decoder = self._stream.codec_context
        if "enc_key_id" in self._stream.metadata:
            raise self._encrypted()
        if decoder is None:
            raise InputError(
                f"track {self.track} of {self.path} is encrypted, or in a codec that FFmpeg does not know; "
                "export it as WAV from the program that made it"
            )
        with contextlib.suppress(UnicodeDecodeError):
            if decoder.codec_tag in _ENCRYPTED_TAGS:
                raise self._encrypted()

    def _damaged(self) -> InputError:
        return damaged(self.path, f"its audio cannot be read at {max(0.0, self._end_s - self._origin_s):.1f} s")

    def _packets(self) -> Iterator[Any]:
        """The track's own. Matroska's reader skips damage silently, which leaves a hole in both bytes and time."""
        is_matroska = is_format(self._container, "matroska")
        streams = [self._stream] if self._is_indexed else list(self._container.streams)
        position = size = 0
        skipped, due_s = False, None
        for packet in packets(self.path, self._container, streams):
            if is_matroska and packet.pos not in (None, position):  # laced packets share a position
                skipped |= bool(position) and packet.pos - position - size > SKIPPED_BYTES
                position, size = packet.pos, 0
            size += packet.size
            self._read_bytes = max(self._read_bytes, (packet.pos or 0) + packet.size)
            start_s = self._end_s if packet.pts is None else float(packet.pts * packet.time_base)
            end_s = start_s + float((packet.duration or 0) * packet.time_base)
            if packet.stream is self._stream:
                if skipped and due_s is not None and start_s - due_s > STEP_S:
                    raise self._damaged()
                if not self._packet_count and packet.has_sidedata("encryption_info"):
                    raise self._encrypted()
                skipped, due_s, self._packet_count = False, end_s if packet.duration else None, self._packet_count + 1
                yield packet
            self._end_s = max(self._end_s, end_s)

    def _decoded(self) -> Any:
        """A crash may have cut the last packet, and a capture the first. Any other must decode."""
        decoder, failed, begun = self._stream.codec_context, None, False
        for packet in self._packets():
            if failed is not None and (begun or self._end_s - self._origin_s > SHORT_S):
                raise self._encrypted() if packet.has_sidedata("encryption_info") else self._damaged() from failed
            try:
                frames = decoder.decode(packet)
            except av.FFmpegError as error:
                failed = error
                continue
            if frames:
                failed, begun = None, True
            yield from frames
        if failed is not None and not begun:
            raise self._damaged() from failed
        with contextlib.suppress(av.FFmpegError):
            yield from decoder.decode(None)

    def _converted(self, frames: Iterator[Any], layout: Any) -> Iterator[Piece]:
        """A recorder may change its rate or channels on the way; all is brought to the first."""
        time_base = float(self._stream.time_base)
        is_stamped = not is_format(self._container, "aac")  # FFmpeg makes those up, all at the first rate
        for _, alike in itertools.groupby(frames, lambda each: (each.format.name, each.layout.name, each.sample_rate)):
            converter = av.AudioResampler("flt", layout, self.rate)
            for frame in itertools.chain(alike, [None]):
                stamp = None
                if is_stamped and frame is not None and frame.pts is not None:
                    stamp = round((frame.pts * time_base - self._origin_s) * self.rate)
                try:
                    converted = converter.resample(frame)
                except (av.FFmpegError, ValueError) as error:
                    raise self._damaged() from error
                for each in converted:
                    yield stamp, np.asarray(each.to_ndarray(), np.float32).reshape(-1, self.channels)
                    stamp = None
        self._check_end()

    def _check_end(self) -> None:
        """An mp4's index is written last, so one that lists more than there is was cut after its recording."""
        stream, reached_s, size = self._stream, self._end_s - self._origin_s, self.path.stat().st_size
        if self._is_indexed:
            stated_s = float(((stream.start_time or 0) + (stream.duration or 0)) * stream.time_base)
            if self._packet_count < stream.frames and stated_s - self._end_s > SHORT_S:
                raise damaged(self.path, f"it is cut short after {reached_s:.1f} of {stated_s:.1f} s")
        elif is_format(self._container, "matroska") or is_format(self._container, "mp4"):
            unread = size - self._read_bytes > max(UNREAD_SHARE * size, UNREAD_BYTES)
            if unread or self._stated_s - self._end_s > SHORT_S:
                text = (
                    f"{self.path} breaks off after {reached_s:.1f} s, and was read that far; "
                    "copy it again, unless its recorder crashed"
                )
                self.warnings.append(Notice(Code.FILE_TRUNCATED, text))

    def read(self, frames: int) -> NDArray[np.float32]:
        out, count = np.zeros((frames, self.channels), np.float32), 0
        while count < frames:
            if isinstance(rest := self._rest, int):
                if rest > LONGEST_HOLE_S * self.rate:
                    raise damaged(self.path, f"its time stamps jump by {rest / self.rate / 3600:.0f} hours")
                taken = min(rest, frames - count)
                self._rest, is_used_up = rest - taken, taken == rest
            else:
                taken = min(len(rest), frames - count)
                out[count : count + taken] = rest[:taken]
                self._rest, is_used_up = rest[taken:], taken == len(rest)
            count += taken
            if is_used_up:
                if (piece := next(self._pieces, None)) is None:
                    break
                self._rest = piece
        return out[:count]
