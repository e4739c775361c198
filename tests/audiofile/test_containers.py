"""The files that recorders write: their tracks and time stamps, their faults, and writing them."""

import contextlib
import http.server
import os
import re
import subprocess
import sys
import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr
from kit import RATE, RTAEC, Scene, files_up_to, level_db, not_on_windows, refused, rtaec
from recorder import Track, record, sound, stream_packets

from rtaec.audiofile.containers.stamps import laid_out
from rtaec.audiofile.opening import open_recording
from rtaec.audiofile.reader import RawFormat
from rtaec.audiofile.writer import audio_writer, write_audio

S = Scene(seconds=6)
FAR, VOICE = S.far[:, 0], S.voice * (np.arange(6 * RATE) >= 5 * RATE)
MIC = S.mic + VOICE
SHORT = FAR[: 2 * RATE]
TRACKS = "--mic-track", 2, "--far-end-track", 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("far.wav", FAR, RATE)


def read(path, track=None):
    with contextlib.closing(open_recording(Path(path), RawFormat(), track)) as file:
        pieces = list(iter(lambda: file.read(5000)[:, 0].tobytes(), b""))
        return soxr.resample(np.frombuffer(b"".join(pieces), np.float32), file.rate, RATE)


def lag_ms(audio, wanted):
    return 1000 * (scipy.signal.correlate(audio, wanted).argmax() - len(wanted) + 1) / RATE


def is_clean(out, late_s=0.0):
    out = out[round(late_s * RATE) :]
    assert level_db(out[3 * RATE : 9 * RATE // 2]) < level_db(MIC) - 25
    assert lag_ms(out, VOICE) == pytest.approx(0, abs=1.5)
    assert level_db(out[5 * RATE : 6 * RATE]) == pytest.approx(level_db(VOICE[5 * RATE :]), abs=3)
    return True


def process(*words):
    done = rtaec("process", *words)
    assert done.status == 0, done.err
    return done


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.m4a", "aac"), ("a.m4a", "alac"), ("a.webm", "libopus"), ("a.mka", "aac"), ("a.mov", "pcm_s24le")],
)
def test_an_encoders_lead_in_is_dropped(name, codec):
    audio = read(record(name, Track(SHORT, codec)))
    assert lag_ms(audio, SHORT) == pytest.approx(0, abs=0.6) and 0 <= len(audio) - len(SHORT) < 1024


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "aac"), ("a.mp4", "aac"), ("a.webm", "libopus")])
def test_tracks_that_start_apart_and_holes(name, codec):
    record(name, Track(FAR, codec, hole_s=(2, 3)), Track(SHORT, codec, start_s=0.7))
    holed = read(name, 1)
    assert lag_ms(read(name, 2), SHORT) == pytest.approx(700, abs=1.5)
    assert lag_ms(holed[4 * RATE :], FAR[4 * RATE :]) == 0 and not holed[35000:45000].round(4).any()


def test_stamps_that_jitter_lose_packets_overlap_or_start_afresh(rng):
    def length(stamps):
        pieces = list(laid_out(((int(stamp), np.ones((320, 1))) for stamp in stamps), RATE))
        silent = sum(piece for piece in pieces if isinstance(piece, int))
        return sum(len(piece) for piece in pieces if not isinstance(piece, int)) // 320, silent

    even = 320 * np.arange(300)
    assert length(even + np.r_[0, rng.integers(0, 400, 299)]) == (300, 0)
    assert length(np.delete(even, [50, 53, 200]) + np.r_[0, rng.integers(-8, 8, 296)]) == (297, 3 * 320)
    assert length(even - 640 * (even > 32000)) == (298, 0)
    assert length(even % 48000) == (300, 0)
    assert length(np.where(even == 32000, 10**9, even)) == (300, 0)
    assert length(even * 1.05)[1] == pytest.approx(0.05 * even[-1], abs=0.1 * RATE)


def test_a_change_of_rate_and_channels_on_the_way():
    write_audio(Path("a.aac"), SHORT, RATE)
    write_audio(Path("b.aac"), soxr.resample(np.stack([FAR, FAR], 1), RATE, 48000)[2 * 48000 :], 48000)
    Path("both.aac").write_bytes(Path("a.aac").read_bytes() + Path("b.aac").read_bytes())
    audio = read("both.aac")
    assert lag_ms(audio[: len(SHORT)], SHORT) == 0 and 0 <= lag_ms(audio[len(SHORT) :], FAR[len(SHORT) :]) < 64
    assert len(audio) == pytest.approx(len(FAR), abs=2048)


@not_on_windows("no file may have such a name")
def test_two_files_with_odd_names():
    mic, far = record(os.fsdecode(b"concat:me %d [\xe4].M4A"), Track(MIC)), record("a:b.webm", Track(FAR, "libopus"))
    assert "warning" not in process("--mic", mic, "--far-end", far, "-o", "pipe:1.m4a").err
    assert is_clean(sound("pipe:1.m4a"))


def test_a_webm_with_no_index_and_an_mkv_whose_recorder_crashed():
    record("browser.webm", Track(np.stack([MIC, FAR], 1), "libopus"), live="1")
    process("--mic", "browser.webm", "--far-end-channels", 2, "-o", "out.opus")
    assert is_clean(sound("out.opus"))
    record("a.mkv", Track(FAR), Track(MIC), picture="mpeg4")
    os.truncate("a.mkv", os.path.getsize("a.mkv") * 2 // 3)
    assert process("--mic", "a.mkv", *TRACKS, "-o", "out.mkv").err.count("breaks off after") == 1
    out = sound("out.mkv", 2)
    assert 3.5 < len(out) / RATE < 4.5 and level_db(out[3 * RATE :]) < level_db(MIC) - 20


@pytest.mark.parametrize(
    ("source", "target", "picture", "codec"),
    [("a.mkv", "b.mkv", "mpeg4", "flac"), ("a.mp4", "b.mov", "libx264", "aac"), ("a.mkv", "b.mp4", "libx264", "aac"),
     ("a.webm", "b.webm", "libvpx", "libopus")],
)  # fmt: skip
def test_a_video_keeps_its_picture_and_other_tracks_in_sync(source, target, picture, codec):
    record(source, Track(MIC, codec, "Me", start_s=0.5), Track(FAR, codec, start_s=0.5), picture=picture)
    process("--mic", source, "--mic-track", 1, "-o", target)
    moved = []
    for index in (0, 2):
        (times, data), (new_times, new_data) = stream_packets(source, index), stream_packets(target, index)
        assert new_data == data
        moved += list(new_times - times)
    assert np.ptp(moved) < 0.002 and is_clean(sound(target), 0.5 + moved[0])
    with av.open(target) as container:
        assert [stream.type for stream in container.streams] == ["video", "audio", "audio"]
        assert "Me" in container.streams[1].metadata.values()
        assert container.streams[1].codec_context.name == codec.removeprefix("lib")


@pytest.mark.parametrize(
    ("picture", "codec", "targets"),
    [("libx264", "aac", ["b.mkv", "c.mkv", "d.mov"]), ("libvpx-vp9", "libopus", ["b.webm", "c.mp4"])],
)
def test_a_video_keeps_the_shape_that_its_container_states(picture, codec, targets):
    source = record("a.mp4", Track(SHORT, codec), Track(SHORT, codec), picture=picture, pixel=Fraction(5, 4))
    for target in targets:
        assert "aspect" not in process("--mic", source, *TRACKS, "-o", source := target).err
        with av.open(target) as container:
            assert container.streams.video[0].sample_aspect_ratio == Fraction(5, 4)
        assert stream_packets(target, 0)[1] == stream_packets("a.mp4", 0)[1]


@pytest.mark.parametrize("target", ["b.mkv", "b.mp4"])
def test_what_an_edit_list_cuts_takes_no_time_in_the_copy(target):
    tracks = Track(FAR, start_s=-1), Track(MIC, start_s=-1)
    data = bytearray(
        Path(record("a.mp4", *tracks, picture="mpeg4", picture_start_s=-1, movie_timescale="1000")).read_bytes()
    )
    for edit in re.finditer(b"elst", data):
        data[edit.end() + 8 : edit.end() + 12] = (3000).to_bytes(4)  # its length in ms
    Path("a.mp4").write_bytes(data)
    assert ("cut pictures" in process("--mic", "a.mp4", *TRACKS, "-o", target).err) == (target == "b.mkv")
    (times, pictures), original = stream_packets(target, 0), stream_packets("a.mp4", 0)[1]
    start_s = times[5]  # of the first picture that is shown
    assert pictures == original[:20] and start_s < 0.15 and times[-1] - start_s == pytest.approx(2.8, abs=0.002)
    assert all(times[:5] == start_s) or all(times[:5] < 0)
    assert lag_ms(other := sound(target, 1), FAR[RATE : 4 * RATE]) == pytest.approx(1000 * start_s, abs=1.5)
    assert level_db(other[: RATE // 2]) == pytest.approx(level_db(FAR[RATE : 3 * RATE // 2]), abs=3)


@pytest.mark.parametrize("target", ["b.mkv", "b.mp4"])
def test_chapters_move_with_a_video_that_starts_late(target):
    chapters = [
        {
            "id": 1 + n,
            "start": start,
            "end": start + 1000,
            "time_base": Fraction(1, 1000),
            "metadata": {"title": "ab"[n]},
        }
        for n, start in enumerate([0, 1000])
    ]
    tracks = [Track(SHORT, "flac", start_s=0.2)] * 2
    record("a.mkv", *tracks, picture="mpeg4", picture_start_s=0.2, chapters=chapters)
    process("--mic", "a.mkv", *TRACKS, "-o", target)
    with av.open(target) as container:
        found = {each["metadata"]["title"]: float(each["start"] * each["time_base"]) for each in container.chapters()}
    assert found == {"a": 0, "b": 0.8}


@pytest.mark.parametrize("suffix", ["m4a", "aac", "opus", "mp3", "webm", "mp4", "mov", "mkv"])
@pytest.mark.parametrize("rate", [8000, 37800])
def test_every_format_is_written_at_any_rate(suffix, rate):
    write_audio(path := Path(f"a.{suffix}"), soxr.resample(SHORT, RATE, rate), rate)
    audio = read(path)
    assert lag_ms(audio, SHORT) == pytest.approx(0, abs=0.6) and -1 <= len(audio) - len(SHORT) < 2048
    assert level_db(audio) == pytest.approx(level_db(SHORT), abs=1.5)
    assert rate < 8 * path.stat().st_size / 2 < min(6 * rate, 130_000)


@pytest.mark.parametrize("suffix", ["m4a", "aac", "mkv", "webm"])
@pytest.mark.parametrize("channels", range(2, 9))
def test_channels_keep_their_order(suffix, channels):
    tones_hz = 400 * np.arange(1, channels + 1)
    write_audio(
        path := Path(f"a.{suffix}"), np.sin(2 * np.pi * np.outer(np.arange(RATE // 4), tones_hz) / RATE) / 4, RATE
    )
    with contextlib.closing(open_recording(path, RawFormat())) as file:
        spectra = np.fft.rfft(file.read(file.rate), file.rate, axis=0)
    assert np.abs(spectra).argmax(0) == pytest.approx(tones_hz, abs=5)


def test_tags_that_are_not_utf_8_are_read_and_copied():
    path = Path(record("a.mkv", Track(SHORT, title="cafe"), Track(SHORT), picture="mpeg4"))
    path.write_bytes(path.read_bytes().replace(b"cafe", b"caf\xe9"))
    assert refused(rtaec("process", "--mic", path, "-o", "b.mkv"), "track 1: 'caf")
    process("--mic", path, *TRACKS, "-o", "b.mkv")
    assert b"caf\xe9" in Path("b.mkv").read_bytes()


@pytest.mark.filterwarnings("error")  # PyAV warns of an option that is meant for another muxer
@pytest.mark.parametrize("suffix", ["m4a", "webm", "opus"])
def test_a_live_file_can_be_read_before_it_is_closed(suffix):
    with audio_writer(Path(f"a.{suffix}"), RATE, 1, "FLOAT", live=True) as write:
        for piece in FAR.astype(np.float32).reshape(-1, 1600, 1):
            write(piece)
        assert len(sound(f"a.{suffix}")) > 3.5 * RATE


def test_tracks_are_listed_and_wrong_ones_refused():
    stereo = np.stack([SHORT, SHORT], 1)
    record("a.mkv", Track(stereo, title="Desktop"), Track(SHORT, title="Mic/Aux"), Track(SHORT), picture="mpeg4")
    record("a.ogg", Track(SHORT, "libopus"), Track(SHORT, "libopus"))
    soundfile.write("three.wav", np.zeros((100, 3)), RATE)
    listed = "track 1: 'Desktop', 2 channels", "track 2: 'Mic/Aux', 1 channel", "track 3", "--far-end-track"
    for words, expected in {
        "--mic a.mkv": listed, "--mic a.mkv --mic-track 2": listed, "--mic far.wav --far-end a.mkv": listed,
        "--mic a.mkv --mic-track 4": ("no audio track 4", *listed), "--mic a.ogg": ["2 audio tracks"],
        "--mic a.mkv --mic-track 2 --far-end-track 2": ["both"], "--mic far.wav --far-end-track 2": ["only one"],
        "--mic a.mkv --mic-track 2 --far-end-track 1 -o out.webm": ["mpeg4", ".mkv"],
        "--mic three.wav --far-end far.wav -o out.mp3": ["3 channels"], "--replay . --mic-track 1": ["--replay"],
    }.items():  # fmt: skip
        assert refused(rtaec("process", "-o", "out.wav", *words.split()), *expected)
    assert sorted(os.listdir()) == ["a.mkv", "a.ogg", "far.wav", "three.wav"]


def test_damaged_encrypted_and_silent_files_leave_the_earlier_output(rng):
    record("silent.mp4", picture="mpeg4")
    key = "00112233445566778899aabbccddeeff"
    record("locked.m4a", Track(SHORT), encryption_scheme="cenc-aes-ctr", encryption_key=key, encryption_kid=key)
    for name, codec, options in (("a.m4a", "aac", {}), ("a.webm", "libopus", {"cluster_time_limit": "1000"})):
        data = Path(record(name, Track(FAR, codec), **options)).read_bytes()
        half = len(data) // 2
        Path(name).write_bytes(data[:half] + bytes(4000) + data[half + 4000 :])
        Path(f"head {name}").write_bytes(data[: half if name == "a.m4a" else 30])
    os.truncate(record("copied.m4a", Track(FAR), movflags="faststart"), 20000)
    Path("empty.mkv").touch()
    Path("noise.m4a").write_bytes(rng.bytes(5000))
    Path("out.m4a").write_text("earlier")
    before = sorted(os.listdir())
    for name, words in {
        "silent.mp4": "no audio track", "locked.m4a": "encrypted", "a.m4a": "damaged", "a.webm": "damaged",
        "head a.m4a": "index", "head a.webm": "header", "copied.m4a": "cut short", "empty.mkv": "empty",
        "noise.m4a": "not audio",
    }.items():  # fmt: skip
        assert refused(rtaec("process", "--mic", name, "--far-end", "far.wav", "-o", "out.m4a"), name, words)
    assert sorted(os.listdir()) == before and Path("out.m4a").read_text() == "earlier"


def test_no_url_and_no_file_that_a_playlist_names_is_opened():
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    record("a.ts", Track(SHORT))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/a.ts"
            assert refused(rtaec("process", "--mic", url, "--far-end", "far.wav", "-o", "out.wav"), "no URL")
            hls = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{}\n#EXT-X-ENDLIST\n"
            concat = "ffconcat version 1.0\nfile a.ts\n"
            for name, text in (("a.m3u8", hls.format("a.ts")), ("b.m3u8", hls.format(url)), ("a.mp4", concat)):
                Path(name).write_text(text)
                assert refused(rtaec("process", "--mic", name, "--far-end", "far.wav", "-o", "out.wav"), "playlist")
        finally:
            server.shutdown()
    assert requests == []


def test_a_full_disk_leaves_the_earlier_video():
    record("a.mkv", Track(FAR), Track(MIC), picture="mpeg4")
    Path("out.mp4").write_text("earlier")
    done = subprocess.run(
        [*RTAEC, "process", "--mic", "a.mkv", *map(str, TRACKS), "-o", "out.mp4"],
        preexec_fn=files_up_to(20_000),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "cannot write out.mp4" in done.stderr and "Traceback" not in done.stderr
    assert Path("out.mp4").read_text() == "earlier" and len(os.listdir()) == 3


def test_plain_files_do_not_load_pyav():
    program = (
        "import sys, rtaec.cli.main as m; m.main('process --mic far.wav --far-end far.wav -o out.flac'.split()); "
        "print('av' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
    assert soundfile.info("out.flac").frames == len(FAR)
