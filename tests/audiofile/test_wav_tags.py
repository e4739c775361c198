"""A Broadcast WAV's timecode and tags, by which an editor places the cleaned track."""

import struct

import av
import numpy as np
import pytest
import soundfile
from kit import RATE, Scene, rtaec

S = Scene(seconds=1)
TAGS = {"time_reference": "172800000", "origination_date": "2020-02-02", "title": "scene 4, take 2"}
IXML = b"<BWFXML><SCENE>4</SCENE></BWFXML>"  # of an odd length


def broadcast_wav(path, **options):
    """As FFmpeg writes it, with an odd number of bytes of audio."""
    with av.open(path, "w", options={"write_bext": "1", **options}) as file:
        file.metadata.update(TAGS)
        stream = file.add_stream("pcm_s24le", RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.int32(S.mic[None, :-1] * 2**31), "s32", "mono")
        frame.rate = RATE
        file.mux([*stream.encode(frame), *stream.encode()])


@pytest.mark.parametrize("rf64", ["never", "always"])
def test_they_are_kept(tmp_path, rf64):
    files, out = S.save(tmp_path), tmp_path / "out.wav"
    broadcast_wav(files[1], rf64=rf64)
    with files[1].open("ab") as file:
        file.write(b"iXML" + struct.pack("<I", len(IXML)) + IXML + b"\0" + b"levl\2\0\0\0ab")
    assert rtaec("process", *files, "-o", out).status == 0
    with av.open(out) as file, av.open(files[1]) as original:
        assert file.metadata == original.metadata and set(TAGS.values()) <= set(file.metadata.values())
    data, size_at = out.read_bytes(), {"never": 4, "always": 20}[rf64]
    assert IXML in data and b"levl" not in data and struct.unpack_from("<I", data, size_at)[0] == len(data) - 8
    assert soundfile.info(out).frames == len(S.mic) - 1


def test_a_loudness_that_is_no_longer_true_is_marked_unknown(tmp_path):
    files, out = S.save(tmp_path), tmp_path / "out.wav"
    bext = bytes(346) + b"\2\0" + bytes(64) + b"\1" * 10 + bytes(180)
    with files[1].open("ab") as file:
        file.write(b"bext" + struct.pack("<I", len(bext)) + bext)
    assert rtaec("process", *files, "-o", out).status == 0
    assert out.read_bytes().endswith(bext.replace(b"\1" * 10, b"\xff\x7f" * 5))


@pytest.mark.parametrize("suffix", [".flac", ".m4a"])
def test_a_format_that_cannot_hold_the_timecode_is_warned_of(tmp_path, suffix):
    files = S.save(tmp_path)
    assert "timecode" not in rtaec("process", *files, "-o", tmp_path / f"plain{suffix}").err
    broadcast_wav(files[1])
    assert "cannot hold the timecode" in rtaec("process", *files, "-o", tmp_path / f"out{suffix}").err
