"""Writing compressed audio in pieces, alone or into a copy of the video that it came from."""

import contextlib
import errno
import math
import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from rtaec.audiofile.containers.copying import Copier, has_picture
from rtaec.audiofile.containers.decoding import CONTAINER, LOSSY
from rtaec.audiofile.containers.demuxing import ANY_TAGS, open_container
from rtaec.audiofile.reader import Recording
from rtaec.errors import InputError
from rtaec.support.safe_writing import write_failed
from rtaec.support.samples import Resampler


class Codec(NamedTuple):
    name: str
    bits_per_sample: float  # a low rate needs fewer bits a second,
    most_bit_rate: int  # and with this many a channel of full-band speech or music sounds unchanged
    most_channels: int = 8
    samples: str = "fltp"
    only_rate: int | None = None


AAC = Codec("aac", 3, 96_000)
OPUS = Codec("libopus", 2.5, 64_000, samples="flt", only_rate=48000)  # at others, readers misjudge its lead-in
MP3 = Codec("libmp3lame", 4, 112_000, most_channels=2)
FLAC = Codec("flac", 0, 0)
_CODECS = {"ipod": AAC, "adts": AAC, "mp4": AAC, "mov": AAC, "matroska": AAC, "opus": OPUS, "webm": OPUS, "mp3": MP3}
# None has a channel for bass alone, and AAC gives each back in its order, which it does not for "6.0".
_LAYOUTS = ("mono", "stereo", "3.0", "4.0", "5.0", "hexagonal", "7.0", "octagonal")
_SKIPPED = struct.Struct("<I")  # what a packet's side data "skip_samples" begins with: the lead-in's samples
_VIDEO_SUFFIXES = (".mp4", ".mov", ".mkv", ".webm")
# For a file that stays playable up to its last second if the writer is killed.
# Once it has written an mp4's optional trailer, FFmpeg overlooks a failed write.
_FRAGMENTS = {"frag_duration": "1000000", "movflags": "delay_moov+skip_trailer"}
_CLUSTERS = {"cluster_time_limit": "1000"}
_LIVE = {"ipod": _FRAGMENTS, "mp4": _FRAGMENTS, "mov": _FRAGMENTS, "matroska": _CLUSTERS, "webm": _CLUSTERS}


def _codec(form: str, source: Recording | None) -> Codec:
    """Matroska takes any codec, so there a container's lossless track stays lossless."""
    if form == "matroska" and source is not None and source.format == CONTAINER and source.subtype != LOSSY:
        return FLAC._replace(samples="s16" if source.subtype == "PCM_16" else "s32")
    return _CODECS[form]


class _Encoder:
    def __init__(self, output: Any, codec: Codec, rate: int, channels: int) -> None:
        rates = sorted(av.Codec(codec.name, "w").audio_rates or [rate])
        self._output, self._codec, self._channels = output, codec, channels
        self._rate = codec.only_rate or next((each for each in rates if each >= rate), rates[-1])
        self._bit_rate = channels * min(round(codec.bits_per_sample * rate), codec.most_bit_rate)
        self._resampler, self._count = Resampler(rate, self._rate, channels), 0
        self._lead_in = 0

    @property
    def seconds(self) -> float:
        return self._count / self._rate

    def add_stream(self) -> Any:
        # Opus would take more than two channels for surround sound, and code them together.
        options = {"mapping_family": "255"} if self._codec is OPUS and self._channels > 2 else {}
        self._stream = self._output.add_stream(self._codec.name, self._rate, options)
        encoder = self._stream.codec_context
        encoder.layout, encoder.format = _LAYOUTS[self._channels - 1], self._codec.samples
        encoder.bit_rate = self._bit_rate
        return self._stream

    def encode(self, audio: NDArray[np.float32], last: bool) -> None:
        if len(audio := self._resampler.convert(audio, last)):
            frame = av.AudioFrame.from_ndarray(audio.clip(-1, 1).reshape(1, -1), "flt", _LAYOUTS[self._channels - 1])
            frame.sample_rate, frame.time_base, frame.pts = self._rate, Fraction(1, self._rate), self._count
            self._count += len(audio)
            self._mux(self._stream.encode(frame))
        if last:
            self._mux(self._stream.encode(None))

    def _mux(self, packets: list[Any]) -> None:
        """Packets before time zero are the encoder's lead-in, which a reader must not play."""
        form = self._output.format.name
        for packet in packets:
            self._lead_in = max(self._lead_in, -packet.pts)
            if packet.pts < 0 and form == "adts":  # which has no way to mark them
                continue
            if packet.pts < 0 and form == "mp3" and packet.has_sidedata("skip_samples"):
                # FFmpeg 9 shares the lead-in out among the packets, but puts only one share into the header.
                skipped = packet.get_sidedata("skip_samples")
                skipped.update(_SKIPPED.pack(self._lead_in) + bytes(skipped)[_SKIPPED.size :])
                packet.set_sidedata(skipped)
            self._output.mux(packet)


@contextlib.contextmanager
def _faults(path: Path, source: Recording | None) -> Iterator[None]:
    """The system's errors are about the disk, and the others about the streams. A muxer's bare -1 reads as EPERM."""
    try:
        yield
    except av.FFmpegError as error:
        if isinstance(error, OSError) and error.errno != errno.EPERM:
            raise write_failed(path, error) from error
        advice = "write to .mkv or .wav" if source and path.suffix.lower() != ".mkv" else "write to .wav"
        raise InputError(f"{path} cannot hold these tracks ({error.strerror}); {advice}") from error


@contextlib.contextmanager
def container_writer(
    path: Path, target: Path, form: str, rate: int, channels: int, source: Recording | None, live: bool
) -> Iterator[Callable[[NDArray[np.float32]], None]]:
    """Yield a function that appends (frames, channels) to `target`, which will become `path`."""
    codec = _codec(form, source)
    if channels > codec.most_channels:
        raise InputError(f"cannot write {channels} channels to {path}; use a .wav file")
    with contextlib.ExitStack() as stack:
        with _faults(path, source):
            options = {"flush_packets": "1"} | _LIVE.get(form, {}) if live else {}
            # By its name, because PyAV 17 overlooks that a Python file has taken only a part of a write.
            output = av.open(f"file:{target}", "w", form, container_options=options, **ANY_TAGS)
            stack.callback(_abandon, output)
            encoder, copier = _Encoder(output, codec, rate, channels), None
            if source is not None and source.format == CONTAINER and path.suffix.lower() in _VIDEO_SUFFIXES:
                video = stack.enter_context(open_container(source.path))
                if has_picture(video):
                    replaced = video.streams.audio[source.track - 1]
                    copier = Copier(source.path, video, replaced, output, encoder.add_stream, source.warnings)
            if copier is None:
                encoder.add_stream()
            output.start_encoding()

        def write(audio: NDArray[np.float32], last: bool = False) -> None:
            with _faults(path, source):
                encoder.encode(audio, last)
                if copier is not None:
                    copier.copy_until(math.inf if last else encoder.seconds)
                if last:
                    output.close()

        yield write
        write(np.zeros((0, channels), np.float32), last=True)
        if copier is not None:
            copier.finish(target)


def _abandon(output: Any) -> None:
    """After a fault, closing may fail in its turn, and would hide the cause."""
    with contextlib.suppress(av.FFmpegError):
        output.close()
