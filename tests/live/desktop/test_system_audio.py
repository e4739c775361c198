"""System audio and `rtaec check` against real, private sound servers, with a simulated room."""

import contextlib
import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from kit import ROOT, RTAEC, Scene, level_db, needs, rtaec
from scipy.signal import correlate

from rtaec.bank.file import open_bank
from rtaec.evaluation.measures import erle_db, window_powers
from rtaec.live.backend import STALL_S
from tools.live import sound_servers
from tools.live.simulated_room import running
from tools.live.sound_servers import RATE, until

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

S = Scene(seconds=9, rate=RATE, loudspeakers=2)
BOTH = pytest.mark.parametrize("server", ["pipewire", "pulseaudio"], indirect=True)
ALL = pytest.mark.parametrize("server", ["pipewire", "pulseaudio", "no-jack"], indirect=True)
PULSEAUDIO = pytest.mark.parametrize("server", ["pulseaudio"], indirect=True)


@pytest.fixture
def server(request, tmp_path, monkeypatch):
    """With the default devices `speakers` and `desk_mic`, which `unplug` removes."""
    needs(sound_servers.INSTALL, *sound_servers.PROGRAMS)
    monkeypatch.chdir(tmp_path)
    soundfile.write("far.wav", S.far, RATE)
    soundfile.write("voice.wav", S.voice[: 5 * RATE], RATE)
    with (sound_servers.pulseaudio if request.param == "pulseaudio" else sound_servers.pipewire)(tmp_path) as server:
        if request.param == "no-jack":
            server.hide_jack()
        server.unplug = {name: server.plug(name) for name in ("speakers", "desk_mic")}
        server.run("pactl", "set-default-sink", "speakers")
        server.run("pactl", "set-default-source", "desk_mic")
        yield server


def room(server, near_end=S.hiss):
    return server.room("speakers", "desk_mic", S.paths / 2, near_end)


@contextlib.contextmanager
def started(server, *args, command=RTAEC):
    with running([*command, "run", "--system-audio", *args], server.environment, stderr=subprocess.PIPE) as child:
        assert said(child, "running on")
        yield child


def said(child, words):
    seen = []
    assert any(seen.append(line) or words.encode() in line for line in child.stderr), (seen, child.wait())
    return True


def removed_db(mic, out):
    end = len(mic) / RATE
    return erle_db(mic, out, RATE, end - 4, end - 1)


def assert_a_program_hears_the_voice_alone(server, source):
    """The other side talks, and then the user."""
    with open("app.raw", "wb") as file, server.recording(source, file):
        server.run("paplay", "far.wav")
        server.talk("desk_mic", "voice.wav")
    heard, voice = np.fromfile("app.raw", "<f4"), S.voice[RATE : 2 * RATE]
    likeness = correlate(heard, voice, "valid") / (voice @ voice)
    echo = heard[likeness.argmax() - 6 * RATE :][: 4 * RATE]
    assert 0.5 < likeness.max() < 1.5  # PipeWire's mix down from a stereo cable adds 3 dB
    assert 10 * np.log10(np.median(window_powers(echo, RATE)) + 1e-20) < level_db(S.echo / 2) - 25


@ALL
def test_another_programs_echo_goes_and_the_run_replays(server):
    more = ["-o", "out.wav", "--record", "take", "--stats", "s.json", "--learn", "room.npz", "--linear"]
    with room(server), started(server, *more) as child:
        assert server.run("paplay", "far.wav").returncode == 0
        child.send_signal(signal.SIGHUP)
        assert child.wait(30) == 0
    mic, out = soundfile.read("take/mic.wav")[0], soundfile.read("out.wav")[0]
    assert len(mic) == len(out) and removed_db(mic, out) > 15
    assert json.loads((server.folder / "s.json").read_text())["lost_frames"] == 0
    assert open_bank(server.folder / "room.npz").rirs.shape[1] == 2
    assert rtaec("process", "--replay", "take", "-o", "again.wav", "--report", "r.html").status == 0
    assert level_db(soundfile.read("again.wav")[0] - out) < level_db(mic) - 60


@ALL
def test_it_follows_the_default_output_and_replugs_but_never_to_its_cable(server):
    server.plug("cable")
    with started(server, "--mic", "desk_mic", "--send-to", "cable", "--duration", 120) as child:

        def taps(name):
            until(lambda: [each for each in server.recorded() if "air" not in each] == ["desk_mic", f"{name}.monitor"])

        taps("speakers")
        unplug = server.plug("headset")
        server.run("pactl", "set-default-sink", "headset")
        assert said(child, "the loudspeaker is now headset")
        taps("headset")
        server.run("pactl", "set-default-sink", "speakers")
        taps("speakers")
        unplug()
        server.run("pactl", "set-default-sink", "cable")
        server.unplug["desk_mic"]()
        assert said(child, "warning: the microphone desk_mic has gone")
        server.plug("desk_mic")
        assert said(child, "the microphone desk_mic is back")
        taps("speakers")


@BOTH
def test_a_named_output_is_waited_for_and_cancelled_again(server):
    server.plug("other")
    with started(server, "speakers.monitor", "-o", "out.wav", "--record", "take") as child:
        server.unplug["speakers"]()
        assert said(child, "the loudspeaker speakers has gone") and "other.monitor" not in server.recorded()
        server.plug("speakers")
        assert said(child, "the loudspeaker speakers is back")
        with room(server):
            server.run("paplay", "-d", "speakers", "far.wav")
            child.terminate()
            assert child.wait(30) == 0
    assert removed_db(soundfile.read("take/mic.wav")[0], soundfile.read("out.wav")[0]) > 25


@pytest.mark.parametrize(
    ("server", "option"),
    [("pipewire", "--virtual"), ("pipewire", "--send-to=cable"), ("pulseaudio", "--virtual"), ("no-jack", "--virtual")],
    indirect=["server"],
)
def test_a_calling_program_gets_the_voice_and_no_echo(server, option):
    server.plug("cable")
    outputs, source = server.names("sinks"), "rtaec_mic" if option == "--virtual" else "cable.monitor"
    with room(server), started(server, option, "--latency-ms", 200) as child:
        assert "rtaec_sink" not in server.names("sinks").values()
        assert_a_program_hears_the_voice_alone(server, source)
        if option == "--virtual":
            assert "exists already" in server.run(*RTAEC, "run", "--system-audio", "--virtual").stderr
        child.terminate()
        assert child.wait(30) == 0
    until(lambda: server.names("sinks") == outputs and "rtaec_mic" not in server.names("sources").values())


@PULSEAUDIO
def test_what_a_killed_run_left_in_pulseaudio_is_replaced(server):
    for _ in range(2):
        with started(server, "--virtual") as child:
            assert [name for name in server.names("sources").values() if "rtaec" in name] == [
                "rtaec_mic_feed.monitor",
                "rtaec_mic",
            ]
            child.kill()


@BOTH
def test_set_ups_that_bring_the_voice_back_are_refused(server):
    server.plug("cable"), server.plug("monitored"), server.plug("mix_mic")
    server.load("remap-source", "master=cable.monitor", "source_name=cable_end")
    server.load("loopback", "source=monitored.monitor", "sink=speakers")
    for words, expected in {
        "--send-to speakers": "would come back as far end",
        "--send-to monitored": "would come back as far end",
        "cable_end --send-to cable": "would come back as far end",
        "mix_mic --send-to speakers": "would come out of speakers",
        "--mic cable_end --send-to cable": "would come back through cable_end",
        "desk_mic": "both the microphone and the far end",
        "cable --speaker speakers": "name only one",
        "nonsense": "speakers",
    }.items():
        done = server.run(*RTAEC, "run", "--duration", 1, "--system-audio", *words.split())
        assert done.returncode == 2 and expected in done.stderr, (words, done.stderr)
    assert re.search(r"--system-audio:.*speakers.*inputs:.*desk_mic", server.run(*RTAEC, "devices").stdout, re.DOTALL)


@ALL
def test_a_dead_server_is_reported_and_the_files_are_kept(server):
    with started(server, "-o", "out.wav") as child:
        until(lambda: soundfile.info("out.wav").duration > 0.5)
        (server.processes.get("pipewire") or server.processes["pulseaudio"]).kill()
        assert child.wait(30) == 1 and b"sound server is running" in child.stderr.read()
    assert soundfile.info("out.wav").duration > 0.5
    done = server.run(*RTAEC, "run", "--system-audio")
    assert done.returncode == 1 and "start PipeWire or PulseAudio" in done.stderr and "Traceback" not in done.stderr


@BOTH
def test_the_check_passes_only_with_an_echo(server):
    with room(server):
        done = server.run(*RTAEC, "check", "--system-audio", "--record", "take")
    assert done.returncode == 0 and int(re.search(r"echo removed +(\d+) dB", done.stdout)[1]) > 25, done
    assert "desk_mic, 48000 Hz" in done.stdout and soundfile.info("take/far_end.wav").duration > 9
    with server.room("speakers", "desk_mic", 0 * S.paths, S.hiss):
        done = server.run(*RTAEC, "check", "--system-audio")
    assert done.returncode == 1 and "headphones" in done.stdout, done


@pytest.mark.parametrize("server", ["pipewire"], indirect=True)
def test_the_check_of_the_virtual_devices(server):
    with room(server):
        done = server.run(*RTAEC, "check", "--virtual")
    assert done.returncode == 0 and "passed" in done.stdout, done


@BOTH
def test_playing_beside_another_program(server):
    program = """
import subprocess, sys
import numpy as np, soundfile
from rtaec import LiveCanceller
reply = soundfile.read("far.wav", dtype="int16")[0][::-1, 0]
with LiveCanceller(system_audio=True) as live, subprocess.Popen(["paplay", "far.wav"]):
    live.play(reply.tobytes())
    clean, far_end = live.read_with_far_end(8 * 48000)
    np.savez("read.npz", clean=clean, far_end=far_end, heard_s=live.stop_playback(), mic_dbfs=live.stats.mic_dbfs)
"""
    with room(server):
        assert (done := server.run(sys.executable, "-c", program)).returncode == 0, done.stderr
    read, reply = np.load("read.npz"), S.far[::-1, 0][: 4 * RATE]
    for part in (reply, S.far[: 4 * RATE, 1]):
        assert correlate(read["far_end"][:, 1], part).max() > 0.5 * (part @ part)
    assert level_db(read["clean"][-3 * RATE :]) < level_db(S.echo / 2) - 25 and 7 < read["heard_s"] <= 9


@BOTH
def test_the_note_taker_writes_me_and_them(server):
    command = [sys.executable, ROOT / "examples" / "note_taker.py", "notes", 18]
    with room(server), running(command, server.environment, stdout=subprocess.PIPE) as child:
        until(lambda: (server.folder / "notes/them.wav").exists())
        server.run("paplay", "far.wav")
        server.talk("desk_mic", "voice.wav")
        assert child.wait(60) == 0
        talkers = [line.split()[-1] for line in child.stdout]
    (me, rate), them = soundfile.read("notes/me.wav"), soundfile.read("notes/them.wav")[0]
    theirs, mine = slice(4 * rate, 8 * rate), slice(12 * rate, 14 * rate)
    assert len(me) == len(them) == 18 * rate and talkers[-2:] == [b"them", b"me"]
    assert level_db(them[theirs]) > level_db(me[theirs]) + 25 and level_db(me[mine]) > -35 > level_db(them[mine]) + 40


def as_on(*platform_and_trouble):
    return [sys.executable, ROOT / "tests" / "live" / "desktop" / "imitations.py", *platform_and_trouble, "--"]


@PULSEAUDIO
@pytest.mark.parametrize("system", [["win32"], ["darwin"], ["darwin", "sleep"]], ids=" ".join)
def test_a_call_on_another_system(server, system):
    server.plug("cable")
    more = ["--send-to", "cable", "--record", "take", "--latency-ms", 100]
    with room(server), started(server, *more, command=as_on(*system)) as child:
        until(lambda: soundfile.info("take/mic.wav").duration > 2 * STALL_S)  # a silent tap is no stall
        assert_a_program_hears_the_voice_alone(server, "cable.monitor")
        child.terminate()
        assert child.wait(30) == 0
        assert child.stderr.read().count(b"tap on speakers, without our process") == ("sleep" in system)


@PULSEAUDIO
def test_macos_follows_the_default_output_to_another_rate(server):
    with started(server, "-o", "out.wav", "--record", "take", command=as_on("darwin")) as child:
        server.load("null-sink", "sink_name=headset", "rate=44100")
        server.run("pactl", "set-default-sink", "headset")
        assert said(child, "tap on headset, without our process")
        with server.room("headset", "desk_mic", S.paths / 2, S.hiss):
            server.run("paplay", "far.wav")
            child.terminate()
            assert child.wait(30) == 0
    assert removed_db(soundfile.read("take/mic.wav")[0], soundfile.read("out.wav")[0]) > 25


@PULSEAUDIO
def test_macos_rebuilds_a_tap_that_is_stuck_at_zero_while_a_program_plays(server):
    with started(server, "--record", "take", command=as_on("darwin", "stuck")) as child:
        server.run("paplay", "far.wav")
        child.terminate()
        assert child.wait(30) == 0 and b"tap on speakers" in child.stderr.read()
    far_end = soundfile.read("take/far_end.wav")[0]
    assert not far_end[: 4 * RATE].any() and level_db(far_end[-3 * RATE :]) > -50


@pytest.mark.parametrize("server", ["pulseaudio", "no-jack"], indirect=True)
@pytest.mark.parametrize("count", [2, 6])
def test_an_interface_with_only_aux_channels_is_recorded_tapped_and_played_on(server, count):
    """Its monitor is the microphone, and each of its channels holds a level of its own."""
    form = [f"channels={count}", f"channel_map={','.join(f'aux{n}' for n in range(count))}"]
    for name in ("pro_in", "pro_out"):
        server.load("null-sink", f"sink_name={name}", *form)
    levels, options = np.arange(1, count + 1, dtype="<f4") / 20, [f"--{each.replace('_', '-')}" for each in form]
    np.tile(levels, 30 * RATE).tofile("levels.raw")
    program = f"""
import numpy as np
from rtaec import LiveCanceller
with LiveCanceller("pro_in.monitor", system_audio="pro_out", mic_channels=[{count}], config=dict(linear=True)) as live:
    live.play(np.full(6 * 48000, 0.25))
    np.savez("read.npz", *live.read_with_far_end(4 * 48000))
"""
    play = ["pacat", "-d", "pro_in", "--raw", "--format=float32le", f"--rate={RATE}", *options, "levels.raw"]
    with running(play, server.environment):
        assert (done := server.run(sys.executable, "-c", program)).returncode == 0, done.stderr
    clean, far_end = (np.median(each[2 * RATE :], axis=0) for each in np.load("read.npz").values())
    np.testing.assert_allclose([clean, *far_end], [levels[-1], 0.25, 0.25], atol=0.01)


@pytest.mark.parametrize("server", ["pipewire"], indirect=True)
def test_an_ordinary_stream_keeps_a_bluetooth_microphone_on_for_as_long_as_it_is_used(server):
    """WirePlumber 0.5 switches the headset's profile for such a stream alone."""
    kind = "media.class=Audio/Source/Virtual"
    server.load("null-sink", "sink_name=headset_mic", kind, "sink_properties=bluez5.loopback=true")

    def recorders():
        classes = {name: properties.get("media.class") for name, properties in server.properties().items()}
        linked = re.findall(r"(\S+):input_FL \|<- (\w+):", server.links())
        return [source for name, source in linked if classes.get(name) == "Stream/Input/Audio"]

    with started(server):
        assert recorders() == []
        server.run("pactl", "set-default-source", "headset_mic")
        until(lambda: recorders() == ["headset_mic"])
        server.run("pactl", "set-default-source", "desk_mic")
        until(lambda: "rtaec_headset" not in server.nodes())


@PULSEAUDIO
def test_other_systems_say_what_is_missing(server):
    for system, words, status, expected in (
        (["darwin", "old"], "run", 1, "macOS 14.2"),
        (["win32", "no-microphone"], "run", 1, "privacy settings"),
        (["win32"], "run --virtual", 2, "VB-Cable"),
        (["darwin", "denied"], "check", 1, "iTerm2"),
    ):
        with room(server) if words == "check" else contextlib.nullcontext():
            done = server.run(*as_on(*system), *words.split(), "--system-audio")
        assert done.returncode == status and expected in done.stderr and "Traceback" not in done.stderr, done
    assert "with our process" in done.stderr and "System Audio Recording" in done.stdout


@pytest.mark.parametrize("kind", ["pipewire", "pulseaudio"])
def test_no_frame_is_lost_while_python_holds_the_gil(kind):
    needs(sound_servers.INSTALL, *sound_servers.PROGRAMS)
    command = [sys.executable, "-m", "tools.live.soak", "--seconds", "12", "--system-audio", kind]
    result = json.loads(subprocess.run(command, capture_output=True, cwd=ROOT).stdout)
    assert result["lost_frames"] == 0 and result["median_erle_db"] > 20  # so short a run says nothing of memory


@BOTH
def test_a_beam_makes_one_channel_of_the_virtual_microphone_and_the_output(server):
    with started(
        server, "--virtual", "--mic-channels", "1,2", "--beamform", "-o", "out.wav", "--record", "take"
    ) as child:
        assert re.search(r"\trtaec_mic\t.* 1ch", server.run("pactl", "list", "short", "sources").stdout)
        until(lambda: soundfile.info("out.wav").duration > 1)
        child.terminate()
        assert child.wait(30) == 0
    assert (soundfile.info("out.wav").channels, soundfile.info("take/mic.wav").channels) == (1, 2)
