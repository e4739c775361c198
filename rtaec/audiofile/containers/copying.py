"""Copying a video's picture and other tracks, packet by packet, around a new audio track."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from rtaec.audiofile.containers.decoding import track_title
from rtaec.audiofile.containers.demuxing import is_format, origin_s, packets
from rtaec.audiofile.containers.display_size import state_display_sizes
from rtaec.errors import InputError
from rtaec.notices import Code, Notice

LONGEST_LEAD_IN = 2112  # samples, of Apple's AAC. More is a cut, which older Matroska players would play
# Tags about how a file or track was encoded, which would no longer be true.
_STALE_TAGS = ("encoder", "duration", "bps", "number_of_", "_statistics", "major_brand", "minor_v", "compatible_br")
_KEPT_CODEC_TAGS = ("hvc1",)  # Apple's players refuse HEVC under FFmpeg's own choice


def _tags(metadata: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in metadata.items() if not key.lower().startswith(_STALE_TAGS)}


def _is_cover(stream: Any) -> bool:
    return bool(stream.disposition & type(stream.disposition).attached_pic)


def _lead_in(stream: Any) -> int:
    """In samples. FFmpeg 9 counts all that an edit list cuts, and Matroska states it as the codec's delay."""
    return int(getattr(stream.codec_context, "initial_padding", 0))


def has_picture(container: Any) -> bool:
    return not all(map(_is_cover, container.streams.video))


def _chapters(container: Any, start_s: Fraction) -> Iterator[dict[str, Any]]:
    for chapter in container.chapters():
        origin = round(start_s / chapter["time_base"])
        if chapter["end"] >= origin:
            yield chapter | {"start": max(0, chapter["start"] - origin), "end": chapter["end"] - origin}


class Copier:
    """Gives `output` the streams of `source` in their order, with what `add_audio` makes in place of `replaced`."""

    def __init__(
        self, path: Path, source: Any, replaced: Any, output: Any, add_audio: Callable[[], Any], warnings: list[Notice]
    ) -> None:
        self._warnings, self._path, self._output = warnings, path, output
        self._display_sizes = dict[int, tuple[Fraction, int]]()
        self._is_mp4 = output.format.name in ("mp4", "mov")
        self._copies: dict[int, Any] = {}
        for stream in source.streams:
            if (new := add_audio() if stream is replaced else self._add_copy(stream)) is None:
                continue
            new.metadata.update(_tags(stream.metadata))
            if stream.type == "audio" and (title := track_title(stream)):
                new.metadata["handler_name" if self._is_mp4 else "title"] = title
            new.disposition = stream.disposition
            if stream is not replaced:
                self._copies[stream.index] = new
        output.metadata.update(_tags(source.metadata))
        self._origin_s = origin_s(source)
        output.set_chapters(list(_chapters(source, self._origin_s)))
        self._packets = self._trimmed(packets(path, source, [source.streams[index] for index in self._copies]))
        self._last_dts = dict[int, int]()
        self._reached_s = -math.inf

    def _add_copy(self, stream: Any) -> Any:
        """None for what the output has no place for, and a viewer can do without."""
        decoder = stream.codec_context
        if stream.type == "attachment" and self._output.format.name == "matroska":
            return self._output.add_stream_from_template(stream)
        if decoder is not None and not (_is_cover(stream) and not self._is_mp4):
            try:
                new = self._output.add_stream_from_template(stream, opaque=True)
            except ValueError:
                pass
            else:
                if self._is_mp4 and is_format(stream.container, "mp4") and decoder.codec_tag in _KEPT_CODEC_TAGS:
                    new.codec_context.codec_tag = decoder.codec_tag
                if not self._is_mp4 and _lead_in(new) > LONGEST_LEAD_IN:
                    new.codec_context.initial_padding = 0
                if stream.type == "video" and stream.sample_aspect_ratio:
                    self._keep_shape(stream, new)
                return new
        what = (
            f"the {stream.type} track" + (f" ({decoder.codec.canonical_name})" if decoder else "") + f" of {self._path}"
        )
        form = self._output.format.name
        if stream.type in ("audio", "video") and not _is_cover(stream):
            other = "" if form == "matroska" else ".mkv, or "
            raise InputError(f"{what} cannot be copied into {form}; write to {other}an audio file such as .m4a")
        if "timecode" not in stream.metadata and not (stream.type == "data" and stream.container.chapters()):
            self._warn(f"{what} cannot be copied into {form}, and was left out; keep the original for it")
        return None

    def _keep_shape(self, stream: Any, new: Any) -> None:
        """A container may state another shape of the pixels than the codec does. A template has only the codec's."""
        shape, decoder = stream.sample_aspect_ratio, stream.codec_context
        new.codec_context.sample_aspect_ratio = shape
        if not self._is_mp4 and (shape != 1 or (decoder.sample_aspect_ratio or 1) != 1):
            place = sum(each.type != "attachment" for each in self._output.streams) - 1
            self._display_sizes[place] = decoder.width * shape, decoder.height

    def _trimmed(self, source: Iterator[Any]) -> Iterator[Any]:
        """An mp4's edit list hides packets. They are copied only where one that is shown may depend on them."""
        hidden = {index: list[Any]() for index in self._copies}
        for packet in source:
            earlier = hidden[packet.stream.index]
            if packet.is_discard:
                earlier.append(packet)
                continue
            if earlier and not self._is_mp4:
                self._hide(earlier, packet)
            yield from earlier
            earlier.clear()
            yield packet

    def _hide(self, hidden: list[Any], shown: Any) -> None:
        """Matroska has no edit list. Sound needs only the one packet before, and pictures are given no time."""
        if shown.stream.type != "video":
            if not _lead_in(self._copies[shown.stream.index]):  # which hides them all
                del hidden[:-1]
            return
        for packet in hidden:
            packet.pts = max(packet.pts, round(self._origin_s / packet.time_base))
        self._warn(
            f"{self._path} is trimmed between key frames, so the copy needs some of the cut pictures, and a player "
            "may flash them; write to .mp4 or .mov, which can hide them"
        )

    def _warn(self, text: str) -> None:
        if (warning := Notice(Code.COPY_INCOMPLETE, text)) not in self._warnings:
            self._warnings.append(warning)

    def copy_until(self, second: float) -> None:
        """Keeping level with the audio lets the muxer interleave without holding packets back."""
        while self._reached_s < second and (packet := next(self._packets, None)) is not None:
            if packet.is_corrupt:
                continue
            index, origin = packet.stream.index, round(self._origin_s / packet.time_base)
            if packet.pts is not None:
                packet.pts -= origin
            if packet.dts is not None:  # recorders' stamps may stall, which muxers refuse
                least = self._last_dts.get(index, -math.inf) + self._is_mp4
                packet.dts = self._last_dts[index] = int(max(packet.dts - origin, least))
                packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
                self._reached_s = float(packet.dts * packet.time_base)
            packet.stream = self._copies[index]
            self._output.mux(packet)

    def finish(self, target: Path) -> None:
        """After the output has been closed."""
        sizes, is_webm = self._display_sizes, self._output.format.name == "webm"
        if sizes and not (target.is_file() and state_display_sizes(target, sizes, is_webm)):
            self._warn(f"the aspect ratio of {self._path} could not be kept; write to an .mp4 file")
