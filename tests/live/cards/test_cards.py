"""`rtaec run` and `LiveCanceller` through the real PortAudio and ALSA, on emulated cards with clocks of their own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from kit import RTAEC, level_db, needs

from rtaec import InputError, LiveCanceller
from rtaec.bank.file import open_bank
from rtaec.evaluation.scenes import speech
from tools.live.cards import SPEAKER, read_take, run_command
from tools.live.emulated_card import INSTALL, Card, build, environment

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

TWO_CARDS = ["--mic", "hw:40", "--speaker", "hw:41"]


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    needs(INSTALL, "cc")
    if not Path("/usr/include/alsa").exists():
        pytest.skip(f"to run this: {INSTALL}")
    return build(tmp_path_factory.mktemp("plugin"))


@pytest.fixture
def call(plugin, tmp_path):
    def call(cards, command, status=0, speed=4):
        done = subprocess.run(
            command, env=environment(tmp_path, plugin, cards, speed), cwd=tmp_path,
            stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=400,
        )  # fmt: skip
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    return call


@pytest.mark.parametrize("ppm", [300, -300])
def test_two_clocks_drift_a_period_apart_and_no_echo_returns(call, tmp_path, ppm):
    call([Card(1, input_rate=16000, ppm=ppm), SPEAKER], run_command(tmp_path, 50, *TWO_CARDS), speed=8)
    take = read_take(tmp_path)
    assert take.erle_db(10)[1] > 25 and take.stats["dropouts"] == 0


def test_a_plug_is_opened_with_its_cards_rate_and_channels(call, tmp_path):
    cards, devices = [Card(6, input_rate=16000), SPEAKER], ["--mic", "plughw:40", "--speaker", "plughw:41"]
    done = call(cards, run_command(tmp_path, 7, *devices, "--mic-channels", "1,3"))
    take = read_take(tmp_path)
    assert take.rate == 16000 and "warning" not in done.stderr
    assert take._replace(mic=take.mic[:, 0], out=take.out[:, 0]).erle_db(4)[0] > 25
    np.testing.assert_allclose(take.mic[:, 1], 3000 / 2**15)
    wrong = [*RTAEC, "run", "--far-end", "far.wav", *devices, "--mic-channels", "7"]
    assert "from 1 to 6" in call(cards, wrong, status=2).stderr


@pytest.mark.parametrize(("options", "survives"), [([], False), (["--latency-ms", 100], True)])
def test_a_larger_buffer_outlasts_a_longer_stall(call, tmp_path, options, survives):
    card = Card(1, 2, 16000, 16000, stall_ms=80, stall_at_s=1)
    call([card], run_command(tmp_path, 2, "--mic", "hw:40", *options))
    assert (read_take(tmp_path).stats["dropouts"] == 0) == survives


def test_the_default_buffer_outlasts_a_usual_stall_on_a_card_of_two_rates(call, tmp_path):
    call([Card(1, 2, 16000, 48000, stall_ms=25, stall_at_s=5)], run_command(tmp_path, 7, "--mic", "plughw:40"))
    take = read_take(tmp_path)
    assert take.stats["dropouts"] == 0 and take.erle_db(4)[1] > 25


def test_two_streams_are_put_together_again_after_a_dropout(call, tmp_path):
    card = Card(1, input_rate=16000, stall_ms=300, stall_at_s=4)
    call([card, SPEAKER], run_command(tmp_path, 12, *TWO_CARDS))
    take = read_take(tmp_path)
    assert take.stats["dropouts"] > 0 and take.erle_db(9)[0] > 25


@pytest.mark.parametrize(("cards", "streams"), [([Card(1, 2)], 1), ([Card(1), SPEAKER], 2)])
def test_one_name_for_two_cards_gets_two_streams(call, cards, streams):
    program = """
from rtaec import LiveCanceller
with LiveCanceller("default", config={"linear": True}) as live:
    live.read(4800)
    print(len(live._backend._running))
"""
    assert int(call(cards, [sys.executable, "-c", program]).stdout) == streams


def test_an_unplugged_loudspeaker_is_named_and_the_files_are_kept(call, tmp_path):
    cards = [Card(1, input_rate=16000), Card(outputs=2, unplugged_at_s=2)]
    assert "error: Emulated 41" in call(cards, run_command(tmp_path, 60, *TWO_CARDS), status=1).stderr
    assert soundfile.info(tmp_path / "out.wav").duration > 1


def test_a_bank_is_measured_across_two_rates(call, tmp_path):
    measure = [*RTAEC, "bank", "measure", *TWO_CARDS, "--loudspeakers", "1", "-o", "room.npz"]
    call(cards := [Card(1, input_rate=16000), SPEAKER], measure)
    assert "noise" in call(cards, [*measure, "--append", "--level-db", "-78"], status=2).stderr
    bank = open_bank(tmp_path / "room.npz")
    ((response,),) = bank.rirs
    assert bank.rate == 16000 and (response.argmin() - response.argmax()) / 16 == pytest.approx(4.1, abs=0.1)


def test_a_program_plays_and_reads_at_its_own_rate(call):
    program = """
import numpy as np
from rtaec import LiveCanceller
with LiveCanceller("hw:40", "hw:41", sample_rate=8000, latency_ms=80, config={"linear": True}) as live:
    live.play(np.random.default_rng(0).normal(0, 0.1, 8000 * 8))
    live.read(8000 * 5)
    print(live.stats.delay_ms, live.stats.erle_db)
"""
    done = call([Card(1, input_rate=16000), SPEAKER], [sys.executable, "-c", program])
    delay_ms, erle_db = map(float, done.stdout.split())
    assert 70 < delay_ms < 105 and erle_db > 15


def test_a_program_only_listens(call):
    program = """
from rtaec import LiveCanceller
with LiveCanceller("hw:40", loudspeakers=0, mic_channels=[3], config={"linear": True}) as live:
    heard = live.read(16000 * 12)
    print(heard[-1], live.playing, len(live.stats.warnings))
"""
    last, *rest = call([Card(6, input_rate=16000)], [sys.executable, "-c", program], speed=8).stdout.split()
    assert float(last) == pytest.approx(3000 / 2**15) and rest == ["False", "0"]


@pytest.mark.parametrize("loudspeakers", [-1, 1.5, None])
def test_a_wrong_number_of_loudspeakers_is_refused(loudspeakers):
    with pytest.raises(InputError, match="0 to only listen"):
        LiveCanceller(loudspeakers=loudspeakers)


@pytest.mark.parametrize("latency_ms", [0, 1e4, "low", float("nan")])
def test_a_wrong_latency_is_refused(latency_ms):
    with pytest.raises(InputError, match="latency_ms"):
        LiveCanceller(latency_ms=latency_ms)


def test_the_check_reports_two_cards(call):
    out = call([Card(1, input_rate=16000, ppm=100), SPEAKER], [*RTAEC, "check", *TWO_CARDS]).stdout
    rows = {line[:14].strip(): line[14:] for line in out.splitlines()}
    assert rows["microphone"].endswith("16000 Hz") and rows["loudspeaker"].endswith("48000 Hz")
    assert int(rows["echo removed"].split()[0]) > 30 and rows["verdict"].startswith("passed")


def test_cards_carry_the_system_audio_and_take_the_voice_without_a_sound_server(call, tmp_path):
    cards, command = [Card(2, 2, ppm=100), Card(2, input_rate=44100), SPEAKER], [*RTAEC, "run", "--mic", "hw:40"]
    command += ["--system-audio", "hw:41", "--duration", "3"]
    call(cards, [*command, "--send-to", "hw:42", "--record", "take", "-o", "out.wav"], speed=1)
    far_end, rate = soundfile.read(tmp_path / "take" / "far_end.wav")
    assert rate == 48000 and soundfile.info(tmp_path / "out.wav").duration == 3
    np.testing.assert_allclose(far_end[rate : 3 * rate, 1], 2000 / 32768, rtol=0.01)
    assert "would come back through" in call(cards, [*command, "--send-to", "hw:40"], status=2).stderr


def test_a_satellite_plays_each_writer_of_a_fifo_and_sends_another_rate_until_it_is_stopped(plugin, tmp_path, rng):
    os.mkfifo(tmp_path / "replies")
    replies, heard = np.int16(32767 * speech(rng, 6, 22050)).reshape(3, -1), b""
    words = "run --mic hw:40 --far-end replies --raw-rate 22050 --rate 16000 --duration inf -o - --record take"
    variables = environment(tmp_path, plugin, [Card(1, 2)], 1)
    with subprocess.Popen([*RTAEC, *words.split()], env=variables, cwd=tmp_path, stdout=-1, stderr=-1) as child:
        for reply in replies:
            heard += child.stdout.read(2 * 16000)  # the microphone does not wait for a writer
            (tmp_path / "replies").write_bytes(reply.tobytes())
            heard += child.stdout.read(2 * 16000 * 2)
        heard += child.stdout.read(2 * 16000)
        child.terminate()
        rest, said = child.stdout.read(), child.stderr.read()
    assert child.returncode == 0 and b"raw s16 at 16000 Hz" in said
    (mic, rate), played = soundfile.read(tmp_path / "take/mic.wav"), soundfile.read(tmp_path / "take/far_end.wav")[0]
    out = np.frombuffer(heard + rest, "<i2") / 32768
    assert rate == 48000 and len(out) == pytest.approx(len(mic) / 3, abs=1)
    assert np.sum(played**2) / rate == pytest.approx(np.sum((replies / 32768) ** 2) / 22050, rel=0.02)
    assert level_db(out[4 * 16000 :]) < level_db(mic[4 * rate :]) - 25
