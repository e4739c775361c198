"""The live path against a real JACK server and a simulated room."""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from kit import ROOT, RTAEC, Scene, files_up_to, level_db, needs, refused, rtaec

from rtaec.bank.file import open_bank
from rtaec.evaluation.measures import erle_db
from tools.live.simulated_room import INSTALL, running, sound_card

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

RATE = 16000  # the cheapest; the soak test and the emulated cards run at 48 kHz
S = Scene(seconds=6, rate=RATE, loudspeakers=2)
LOOPBACK = np.pad([[1.0], [0.0]], ((0, 0), (0, S.paths.shape[1] - 1)))  # the second input hears the first output
PATHS = np.stack([np.pad(S.paths / 2, ((0, 0), (96, 0)))[:, :-96], LOOPBACK])
PLAY = ["--far-end", "L.wav", "R.wav"]


@pytest.fixture
def open_card(tmp_path, monkeypatch):
    needs(INSTALL, "jackd", "jack_wait")
    monkeypatch.chdir(tmp_path)
    for side, channel in zip("LR", S.far.T, strict=True):
        soundfile.write(f"{side}.wav", soxr.resample(channel, RATE, 22050), 22050)
    soundfile.write("far.wav", S.far, RATE)
    with contextlib.ExitStack() as stack:
        yield lambda near_end=S.hiss: stack.enter_context(sound_card(tmp_path, RATE, PATHS, near_end))


@pytest.fixture
def card(open_card):
    return open_card()


def call(card, *command, status=0, **more):
    done = subprocess.run(
        list(map(str, command)), env=card.environment, capture_output=True, text=True, timeout=400, **more
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


@contextlib.contextmanager
def started(card, *args, **streams):
    with running([*RTAEC, "run", *args], card.environment, stderr=subprocess.PIPE, **streams) as child:
        assert any(line.startswith(b"running on") for line in child.stderr)
        yield child


def wait_for_audio(name, seconds):
    for _ in range(600):
        with contextlib.suppress(soundfile.LibsndfileError):
            if soundfile.info(name).duration >= seconds:
                return
        time.sleep(0.05)
    pytest.fail(f"{name} does not grow")


def test_a_run_cancels_records_learns_and_replays_to_the_same_output(card):
    more = "--linear -o out.wav --record take --stats s.json --report r.html --learn room.npz"
    done = call(card, *RTAEC, "run", *PLAY, "--mic", "hw:1", *more.split())
    (out, rate), mic = soundfile.read("out.wav"), soundfile.read("take/mic.wav")[0]
    assert rate == RATE and 6 < len(out) / RATE < 7 and erle_db(mic, out, RATE, 4, 6) > 15
    assert "ERLE" in done.stderr and "\x1b" not in done.stderr and "warning" not in done.stderr
    with open("s.json") as file:
        assert json.load(file)["lost_frames"] == 0
    assert rtaec("process", "--replay", "take", "-o", "again.wav").status == 0
    # Often equal to the bit, but separately optimised copies of a kernel may round differently.
    assert level_db(soundfile.read("again.wav")[0] - out) < level_db(mic) - 60
    assert open_bank(Path("room.npz")).rirs.shape[:2] == (1, 2)
    assert refused(rtaec("run", *PLAY, "--record", "take"), "already holds")


@pytest.mark.parametrize("devices", ["--mic standin:CARD=x", "--mic room --speaker system --mic-channels 1,2"])
def test_ways_to_name_devices(card, devices):
    call(card, *RTAEC, "run", *PLAY, *devices.split(), "--duration", 1, "-o", "out.wav", "--record", "take")
    assert (soundfile.info("out.wav").frames, soundfile.info("out.wav").channels) == (RATE, 1 + ("1,2" in devices))
    assert (level_db(soundfile.read("take/mic.wav")[0]) > -50) == ("system" not in devices)


def test_devices_and_wrong_ones(card):
    assert "(hw:1,0)" in call(card, *RTAEC, "devices").stdout
    with open("out.wav", "w") as file:
        file.write("earlier")
    for words, expected in {
        "--mic hw:10": "(hw:1,0)", "--mic room --far-end far.wav L.wav": "2 output(s)",
    }.items():  # fmt: skip
        assert expected in call(card, *RTAEC, "run", *PLAY, "-o", "out.wav", *words.split(), status=2).stderr
    with open("out.wav") as file:
        assert file.read() == "earlier"


def test_a_loopback_channel_as_the_far_end(card):
    with started(
        card, "--mic", "hw:1", "--far-end-channels", 2, "--linear", "--record", "take", "-o", "out.wav"
    ) as child:
        call(card, *RTAEC, "run", "--far-end", "L.wav", "--mic", "room")
        child.terminate()
        assert child.wait() == 0
    mic, out = soundfile.read("take/mic.wav")[0], soundfile.read("out.wav")[0]
    end = len(mic) / RATE
    assert erle_db(mic, out, RATE, end - 3, end - 1) > 20


@pytest.mark.parametrize("number", [getattr(signal, name, None) for name in ("SIGINT", "SIGHUP", "SIGKILL")])
def test_a_signal_leaves_a_whole_file(card, number):
    with started(card, *PLAY, "--mic", "hw:1", "--duration", 1000, "-o", "out.wav") as child:
        wait_for_audio("out.wav", 1)
        child.send_signal(number)
        assert child.wait(30) == (-number if number == signal.SIGKILL else 0)
    assert len(soundfile.read("out.wav")[0]) >= RATE


@pytest.mark.parametrize(
    "devices", [[*PLAY, "--mic", "hw:1"], [*PLAY, "--mic", "room"], ["--jack"]], ids=["alsa", "portaudio", "jack"]
)
def test_a_dead_server_is_reported(card, devices):
    with started(card, *devices, "--duration", 1000, "-o", "out.wav") as child:
        wait_for_audio("out.wav", 0.5)
        card.server.terminate()
        assert child.wait(30) == 1 and b"sound server" in child.stderr.read()
    assert soundfile.info("out.wav").duration >= 0.5


def test_raw_output_and_a_closed_pipe(card):
    with started(
        card, *PLAY, "--mic", "room", "--duration", 1000, "--linear", "-o", "-", stdout=subprocess.PIPE
    ) as child:
        assert -70 < level_db(np.frombuffer(child.stdout.read(RATE), "<i2") / 2**15) < -20
        child.stdout.close()
        assert child.wait(30) == 1 and b"closed the pipe" in child.stderr.read()


def test_a_full_disk(card):
    def limited():
        files_up_to(100_000)()

    done = call(card, *RTAEC, "run", "--jack", "-o", "out.wav", status=1, preexec_fn=limited)
    assert "disk is full" in done.stderr and soundfile.info("out.wav").frames > 20_000


def test_plain_jack_ports_carry_the_clean_signal_at_a_fixed_latency(card):
    with started(card, "--jack", "--linear", "--record", "take", "-o", "out.wav") as child:
        with started(card, "--jack", "--record", "listener", "--loudspeakers", 1) as listener:
            with started(card, "--far-end", "far.wav", "--mic", "room") as player:
                links = [
                    ("room:mic_1", "rtaec:mic_1"),
                    ("rtaec:out_1", "rtaec-01:mic_1"),
                    ("room:mic_1", "rtaec-01:far_end_1"),
                ]
                for source, target in [*links, *((f"PortAudio:out_{n}", f"rtaec:far_end_{n + 1}") for n in (0, 1))]:
                    call(card, "jack_connect", source, target)
                player.wait()
            listener.terminate()
            listener.wait()
        child.terminate()
        assert child.wait() == 0
    heard, mic = (soundfile.read(f"listener/{name}.wav")[0] for name in ("mic", "far_end"))
    end = len(mic) / RATE
    assert erle_db(mic, heard, RATE, end - 2.5, end - 1) > 15


def test_measuring_a_bank(card):
    measure = [*RTAEC, "bank", "measure", "--mic", "hw:1", "-o", "room.npz"]
    call(card, *measure, stdin=subprocess.DEVNULL)
    echo = S.echo_at(20, PATHS[0])
    assert S.erle(0.5, 2, echo, bank="room.npz") > S.erle(0.5, 2, echo) + 6


def test_the_sounddevice_example(card):
    done = call(card, sys.executable, ROOT / "examples" / "sounddevice_loop.py", "far.wav", "clean.wav", "room")
    assert float(done.stdout.split()[-2]) > 20


@pytest.mark.parametrize("talks", [False, True])
def test_the_barge_in_example(open_card, talks):
    soundfile.write(
        "prompt.wav", soxr.resample(np.tile(S.far, (2, 1)), RATE, 22050)[: (12 if talks else 6) * 22050], 22050
    )
    card = open_card(np.concatenate([S.hiss, S.hiss[: 2 * RATE], S.voice, S.voice]) if talks else S.hiss)
    done = call(card, sys.executable, ROOT / "examples" / "barge_in.py", "prompt.wav", "room")
    assert done.stdout.startswith("interrupted" if talks else "played to the end")


def test_playback_stops_at_once_and_can_start_again(card):
    program = """
import numpy as np
from rtaec import LiveCanceller
with LiveCanceller("room", sample_rate=16000, mic_channels=[2], config={"linear": True, "delay_ms": 900}) as live:
    live.play(np.full(16000 * 20, 0.25))
    before = live.read(8000)
    live.stop_playback()
    assert not live.playing
    after = live.read(8000)
    live.play(np.full(4000, 0.5))
    print(before[-100:].mean(), abs(after[4000:]).max(), np.sum(live.read(16000) > 0.25))
"""
    playing, stopped, again = map(float, call(card, sys.executable, "-c", program).stdout.split())
    assert (playing, stopped, again) == (
        pytest.approx(0.25, abs=0.02),
        pytest.approx(0, abs=0.02),
        pytest.approx(4000, abs=50),
    )


def test_no_frame_is_lost_while_python_holds_the_gil():
    needs(INSTALL, "jackd")
    done = subprocess.run(
        [sys.executable, "-m", "tools.live.soak", "--seconds", "8", "--synchronous"], capture_output=True, cwd=ROOT
    )
    result = json.loads(done.stdout)
    assert done.returncode == 0 and result["lost_frames"] == 0 and result["median_erle_db"] > 20


def test_offline_commands_work_without_portaudio(tmp_path):
    program = "import sys; sys.modules['sounddevice'] = None; from rtaec.cli.main import main; sys.exit(main())"
    assert subprocess.run([sys.executable, "-c", program, "demo"], cwd=tmp_path, capture_output=True).returncode == 0
    done = subprocess.run([sys.executable, "-c", program, "devices"], capture_output=True, text=True)
    assert done.returncode == 1 and "libportaudio2" in done.stderr


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", "--far-end"),
        ("--jack --mic hw:1", "--mic"),
        ("--jack --latency-ms 20", "--latency-ms"),
        ("--virtual --far-end a.wav", "--far-end"),
        ("--jack --system-audio", "--system-audio"),
        ("--system-audio --far-end a.wav", "--far-end"),
        ("--virtual --send-to cable", "add --system-audio"),
        ("--system-audio --virtual --send-to cable", "one of them"),
        ("--jack --report r.html", "--record"),
    ],
)
def test_wrong_usage(words, expected):
    assert refused(rtaec("run", *words.split()), expected)
