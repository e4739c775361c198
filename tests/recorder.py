"""Files as recorders write them, and reading them back, with PyAV alone."""

import io
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np
from kit import RATE

PICTURES_PER_S = 5


class Track(NamedTuple):
    audio: Any
    codec: str = "aac"
    title: str = ""
    start_s: float = 0.0
    hole_s: tuple[float, float] = (0.0, 0.0)  # from when to when its packets are left out


def _sound_packets(stream, track):
    samples = np.asarray(track.audio, np.float32).reshape(1, -1)
    layout = stream.codec_context.layout
    step, packets = RATE // 50 * layout.nb_channels, []
    for start in range(0, samples.size, step):  # an encoder with no frame size of its own makes one packet of each
        frame = av.AudioFrame.from_ndarray(samples[:, start : start + step], "flt", layout.name)
        frame.sample_rate, frame.time_base = RATE, Fraction(1, RATE)
        frame.pts = round(track.start_s * RATE) + start // layout.nb_channels
        packets += stream.encode(frame)
    first, last = track.hole_s
    return [each for each in [*packets, *stream.encode(None)] if not first < each.pts * each.time_base < last]


def _picture_packets(stream, seconds, start_s):
    packets = []
    for number in range(round(seconds * PICTURES_PER_S)):
        frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 5 * number % 256, np.uint8), "rgb24")
        frame.pts, frame.time_base = number + round(start_s * PICTURES_PER_S), Fraction(1, PICTURES_PER_S)
        packets += stream.encode(frame)
    return [*packets, *stream.encode(None)]


def record(path, *tracks, picture=None, picture_start_s=0.0, pixel=None, chapters=(), **options):
    """`picture` is a video codec, `pixel` a shape that only an mp4 itself states, and `options` are the muxer's."""
    with io.FileIO(str(path), "w") as file, av.open(file, "w", container_options=options) as output:
        video = picture and output.add_stream(picture, PICTURES_PER_S, width=32, height=32)
        streams = [
            output.add_stream(track.codec, RATE, layout="mono" if track.audio.ndim == 1 else "stereo", bit_rate=64000)
            for track in tracks
        ]
        for stream, track in zip(streams, tracks, strict=True):
            stream.metadata.update({"title": track.title} if track.title else {})
        if picture == "mpeg4":
            video.codec_context.options = {"sc_threshold": "1000000"}  # or every picture would be a key frame
        if pixel:
            video.codec_context.open()
            video.codec_context.sample_aspect_ratio = pixel
        output.set_chapters(list(chapters))
        output.start_encoding()
        seconds = max([1, *(len(track.audio) / RATE for track in tracks)])
        packets = _picture_packets(video, seconds, picture_start_s) if picture else []
        packets += [each for pair in zip(streams, tracks, strict=True) for each in _sound_packets(*pair)]
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def sound(path, track=1):
    """An audio track's first channel at the tests' rate, with sample 0 at the time stamp 0."""
    with io.FileIO(str(path)) as file, av.open(file) as container:
        frames, converter = list(container.decode(audio=track - 1)), av.AudioResampler("flt", "mono", RATE)
        start = round(frames[0].time * RATE)
        audio = np.concatenate([out.to_ndarray()[0] for each in [*frames, None] for out in converter.resample(each)])
    return np.pad(audio, (max(0, start), 0))[max(0, -start) :]


def stream_packets(path, index):
    """A stream's packets, as their times and bytes."""
    with av.open(str(path)) as container:
        packets = [each for each in container.demux(container.streams[index]) if each.size]
        return np.array([float(each.pts * each.time_base) for each in packets]), list(map(bytes, packets))
