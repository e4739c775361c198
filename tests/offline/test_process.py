"""`rtaec process`: files as people save them, and mistakes as people make them."""

import json
import os
import signal
import subprocess

import numpy as np
import pytest
import soundfile
import soxr
from kit import RATE, RTAEC, Scene, files_up_to, level_db, not_on_windows, refused, rtaec

from rtaec.audiofile.reader import RAW_SUBTYPES, AudioFile
from rtaec.audiofile.writer import write_audio
from rtaec.evaluation.measures import erle_db
from rtaec.evaluation.scenes import noise

S = Scene(seconds=7, loudspeakers=2)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return S.save(tmp_path)


def cleaned(*args, out="out.wav", echo=S.echo, span=(4, 7)):
    done = rtaec("process", *args, "-o", out, "--linear")
    assert done.status == 0, done.err
    audio, rate = soundfile.read(out)
    assert (len(audio), rate) == (len(echo), RATE)
    return erle_db(echo, audio, RATE, *span)


def test_a_summary_stats_and_the_response(files):
    done = rtaec("process", *files, "-o", "out.wav", "--stats", "s.json", "--save-response", "r.wav")
    assert done.status == 0 and "ERLE" in done.err and "warning" not in done.err and not done.out
    with open("s.json") as file:
        stats = json.load(file)
    assert (stats["version"], stats["warnings"], stats["seconds"]) == (1, [], 7)
    assert stats["erle_db"] > 25 and 30 < stats["delay_ms"] < 40 and stats["real_time_factor"] > 0
    response = soundfile.read("r.wav")[0]
    assert response.shape == (4096, 2) and level_db(response) == pytest.approx(level_db(S.paths), abs=2)


@pytest.mark.parametrize(
    ("name", "form", "subtype", "least_db"),
    [
        ("a.wav", "WAV", "PCM_U8", 10), ("a.wav", "WAV", "PCM_16", 22), ("a.wav", "WAV", "PCM_32", 22),
        ("a.wav", "WAV", "DOUBLE", 22), ("a.wav", "WAV", "ULAW", 20), ("Tür [1] 'a'.WAV", "WAVEX", "PCM_24", 22),
        ("a.wav", "RF64", "PCM_16", 22), ("a.flac", "FLAC", "PCM_24", 22), ("a.aiff", "AIFF", "PCM_16", 22),
        ("a.ogg", "OGG", "VORBIS", 10), ("a.mp3", "MP3", "MPEG_LAYER_III", 10),
    ],
)  # fmt: skip
def test_the_output_has_the_microphones_format(files, name, form, subtype, least_db):
    soundfile.write(name, S.mic, RATE, subtype, format=form)
    assert cleaned("--mic", name, *files[2:], out=f"out {name}") > least_db
    assert (soundfile.info(f"out {name}").format, soundfile.info(f"out {name}").subtype) == (form, subtype)


@not_on_windows("no file may have such a name")
def test_a_file_name_that_is_not_utf_8(files):
    os.rename("mic.wav", name := os.fsdecode(b"\xe4.wav"))
    assert rtaec("process", "--mic", name, *files[2:], "-o", f"o{name}", "--report", "r.html").status == 0
    assert AudioFile(files[1].with_name(f"o{name}")).frames == len(S.mic)


@pytest.mark.parametrize(
    "size", [b"\xff" * 4, bytes(4), (5000).to_bytes(4, "little")], ids=["piped", "unclosed", "stale"]
)
def test_a_header_that_was_never_finished(files, size):
    soundfile.write("mic.wav", S.mic, RATE)
    data = bytearray(files[1].read_bytes())
    data[4:8] = data[40:44] = size
    files[1].write_bytes(data)
    assert cleaned(*files) > 22


def test_tags_after_the_audio_are_not_taken_for_it(files):
    files[1].write_bytes(files[1].read_bytes() + b"LIST\x04\0\0\0INFO")
    assert cleaned(*files) > 22


def test_far_ends_of_other_rates_and_lengths(files):
    soundfile.write("L.wav", soxr.resample(np.tile(S.far[:, 0], 2), RATE, 44100), 44100, "FLOAT")
    soundfile.write("R.flac", S.far[:-100, 1], RATE, "PCM_24")
    assert cleaned(*files[:3], "L.wav", "R.flac") > 20


def test_channels_of_one_file(files):
    soundfile.write("all.wav", np.column_stack([S.far[:, 0], S.mic, S.far[:, 1]]), RATE, "FLOAT")
    expected = cleaned(*files)
    assert cleaned("--mic", "all.wav", "--far-end-channels", "1,3") == expected
    assert (
        cleaned("--mic", "all.wav", "--mic-channels", "2", "--far-end", "all.wav", "--far-end-channels", "1,3")
        == expected
    )


@pytest.mark.parametrize("offset_s", [-29.5, -0.07, 1.7, 29.5])
def test_recordings_that_start_apart(files, rng, offset_s):
    scene, lead = Scene(1, 7), round(abs(offset_s) * RATE)
    far = np.concatenate([noise(rng, lead, -50), scene.far[:, 0]]) if offset_s < 0 else scene.far
    echo = np.pad(scene.echo, (lead * (offset_s > 0), 0))
    soundfile.write("far.wav", far, RATE, "FLOAT")
    soundfile.write("mic.wav", echo + noise(rng, len(echo), -75), RATE, "FLOAT")
    end = len(echo) / RATE
    assert cleaned(*files, "--stats", "s.json", echo=echo, span=(end - 3, end)) > 22
    with open("s.json") as file:
        stats = json.load(file)
    assert stats["delay_ms"] == pytest.approx(1000 * offset_s + 34, abs=5) and not stats["warnings"]
    assert cleaned(*files, f"--delay-ms={stats['delay_ms']}", echo=echo, span=(end - 3, end)) > 22


def test_the_same_material_in_both_files_is_not_taken_for_an_offset(files):
    soundfile.write("far.wav", S.far[:, 0], RATE, "FLOAT")
    soundfile.write("mic.wav", mic := np.concatenate([S.voice, S.far[:, 0]]), RATE, "FLOAT")
    assert cleaned(*files, echo=mic, span=(8, 14)) < 1


def test_swapped_files_are_warned_of(files):
    Scene(seconds=7).save(files[1].parent)
    done = rtaec("process", "--mic", "far.wav", "--far-end", "mic.wav", "-o", "out.wav")
    assert done.status == 0 and "warning: " in done.err and "swapped" in done.err


@pytest.mark.parametrize(("encoding", "subtype"), list(RAW_SUBTYPES.items()))
def test_raw_pcm_through_pipes(files, encoding, subtype):
    soundfile.write("all.raw", np.column_stack([S.mic, S.far]), RATE, subtype)
    words = f"process --mic - --far-end-channels 2,3 --raw-rate {RATE} --raw-channels 3"
    words += f" --raw-format {encoding} -o - --linear"
    data = files[1].with_name("all.raw").read_bytes()
    files[1].with_name("out.raw").write_bytes(
        subprocess.run([*RTAEC, *words.split()], input=data, capture_output=True).stdout
    )
    out = soundfile.read("out.raw", samplerate=RATE, channels=1, subtype=subtype)[0]
    assert len(out) == len(S.mic) and erle_db(S.echo, out, RATE, 4, 7) > 22


@not_on_windows("it has no FIFOs")
def test_an_idle_far_end_is_named_once_and_nothing_is_lost(files):
    os.mkfifo("far")
    command = [*RTAEC, "process", "--mic", "-", "--far-end", "far", "--raw-rate", str(RATE), "-o", "out.wav"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        with open("far", "wb", buffering=0) as far:
            far.write(bytes(RATE))
            child.stdin.write(bytes(2 * RATE))
            child.stdin.close()
            assert any(b"waiting for the far end in far" in line for line in child.stderr)
        assert b"waiting" not in child.stderr.read()
    assert child.returncode == 0 and soundfile.info("out.wav").frames == RATE


def test_a_wav_on_standard_input_and_a_reader_that_leaves(files):
    command = [*RTAEC, "process", "--mic", "-", *files[2:], "-o"]
    subprocess.run([*command, "out.wav"], input=files[1].read_bytes(), check=True)
    assert soundfile.info("out.wav").frames == len(S.mic)
    with files[1].open() as mic, subprocess.Popen([*command, "-"], stdin=mic, stdout=-1, stderr=-1) as child:
        child.stdout.close()
        assert b"closed the pipe" in child.stderr.read() and child.wait() == 1


@not_on_windows("one process cannot send another Ctrl-C")
def test_ctrl_c_keeps_what_a_pipe_has_delivered(files):
    command = [*RTAEC, "process", "--mic", "-", "--raw-rate", str(RATE), *files[2:], "-o", "out.wav"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
        child.stdin.write(bytes(2 * 10 * RATE))  # more than the pipe holds, so most has been read afterwards
        child.stdin.flush()
        child.send_signal(signal.SIGINT)
    assert child.returncode == 0 and soundfile.info("out.wav").duration > 7


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "ULAW"])
def test_integer_output_clips(tmp_path, subtype):
    write_audio(tmp_path / "a.wav", np.array([3.0, 1.0, -1.0, -3.0]), RATE, subtype)
    np.testing.assert_allclose(soundfile.read(tmp_path / "a.wav")[0], [1, 1, -1, -1], atol=0.03)


def test_mistakes_are_refused_and_nothing_is_lost(files, tmp_path):
    (tmp_path / "notes.wav").write_text("not audio")
    (tmp_path / "out.wav").write_text("earlier")
    soundfile.write("empty.wav", np.zeros(0), RATE)
    soundfile.write("many.wav", np.zeros((10, 9)), RATE)
    soundfile.write("slow.wav", np.zeros(10), 4000)
    soundfile.write("cut.flac", S.mic, RATE)
    os.truncate("cut.flac", os.path.getsize("cut.flac") // 2)
    os.link("far.wav", "link.wav")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, words in {
        "--mic absent.wav": "absent.wav", "--mic notes.wav": "notes.wav", "--mic .": "directory",
        "--mic empty.wav": "no audio", "--mic slow.wav": "8000", "--mic cut.flac": "cut short",
        "--far-end many.wav": "1 to 8", "--mic-channels 2": "no channel 2", "--far-end-channels 0": "no channel 0",
        "--bank notes.wav": "notes.wav", "--set tail_mss=1": "tail_ms'", "--set linear": "KEY=VALUE",
        "--preset fast": "low-latency", "--tail-ms 1e7": "2000", "--config mic.wav": "mic.wav",
        "-o mic.wav": "overwrite", "-o link.wav": "overwrite", "--stats far.wav": "overwrite",
        "--report out.wav": "overwrite", "--learn mic.wav": "overwrite", "-o no/out.wav": "no folder",
        "-o out.docx": "format", "--learn new.npz --bank demo-room": "either",
    }.items():  # fmt: skip
        assert refused(rtaec("process", *files, "-o", "out.wav", *change.split()), words)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_leaves_the_earlier_output(files, tmp_path):
    (tmp_path / "out.wav").write_text("earlier")
    done = subprocess.run(
        [*RTAEC, "process", *files, "-o", "out.wav"],
        preexec_fn=files_up_to(100_000),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "disk is full" in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "out.wav").read_text() == "earlier" and len(list(tmp_path.iterdir())) == 3
