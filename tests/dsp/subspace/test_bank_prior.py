"""The bank as a prior, and learning one."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from kit import RATE, RTAEC, Scene, files_up_to, level_db, rtaec, run, switched

from rtaec import EchoCanceller, InputError
from rtaec.bank import learn
from rtaec.bank.convert import resample
from rtaec.bank.file import open_bank, write_bank
from rtaec.bank.named import find_recipe
from rtaec.bank.simulate import read_recipe
from rtaec.evaluation.scenes import random_paths


def desk(seed, seconds=4, rate=RATE):
    """A scene in the shipped bank's room, at a position that is not in the bank."""
    scene, recipe = Scene(seed, seconds, rate, 2), read_recipe(find_recipe("demo-room"))
    scene.paths = 5 * resample(recipe.responses(recipe.draw_positions(scene.rng, 1)[0], 4000), RATE, rate)
    return scene


@pytest.mark.parametrize(
    ("delay_ms", "gain", "rate", "block"),
    [(0, 1, RATE, 512), (37.3, 0.25, RATE, 512), (412.77, -2, RATE, 128), (20, 1, 48000, 512), (20, 1, 8000, 256)],
)
def test_the_bank_helps_at_any_delay_gain_sign_rate_and_block(delay_ms, gain, rate, block):
    scene = desk(5, rate=rate)
    echo = gain * scene.echo_at(delay_ms)
    assert scene.erle(1, 2.5, echo, block=block) + 3 < scene.erle(1, 2.5, echo, block=block, bank="demo-room")
    assert scene.canceller.stats.bank_helping


def test_another_rooms_bank_costs_nothing_and_says_so():
    scene = Scene(loudspeakers=2)
    assert scene.erle(0, 16) - 0.3 < scene.erle(0, 16, bank="demo-room")
    assert not scene.canceller.stats.bank_helping


def test_the_bank_helps_again_after_the_microphone_moves(tmp_path, rng):
    scene, other = Scene(seconds=11), random_paths(rng, 1, RATE)
    write_bank(tmp_path / "two.npz", np.stack([scene.paths, other]), RATE, "test")
    echo = switched(scene.echo, scene.echo_at(30, other), 8)
    assert scene.erle(9, 10.5, echo) + 5 < scene.erle(9, 10.5, echo, bank=tmp_path / "two.npz")


@pytest.mark.parametrize("others", [0, 150])
def test_the_right_entry_is_found_alone_or_among_strangers(tmp_path, rng, others):
    scene = Scene(seconds=3)
    rirs = np.stack([*(random_paths(rng, 1, RATE) for _ in range(others)), scene.paths])
    write_bank(tmp_path / "b.npz", rirs, RATE, "test")
    assert scene.erle(1, 2.5) + 6 < scene.erle(1, 2.5, bank=tmp_path / "b.npz")


def test_a_room_heard_before_starts_warm(tmp_path):
    first, path = Scene(1), tmp_path / "room.npz"
    for scene in (Scene(2), first, Scene(3)):
        run(scene.mic, scene.far, learn=path)
    later = Scene(4, seconds=3)
    echo = later.echo_at(71.23, first.paths) / 2
    assert len(open_bank(path).rirs) == 3
    assert later.erle(0.5, 2, echo) + 6 < later.erle(0.5, 2, echo, bank=path)


def test_a_known_room_is_cancelled_deeply_although_the_far_end_starts_abruptly(tmp_path):
    """The gain fitted to the young filter's likelihood alone was a fifth too small."""
    scene = Scene(3, seconds=3)
    scene.far[: RATE // 2] *= 1e-3
    scene.paths[:, 400:] *= 3
    write_bank(tmp_path / "room.npz", scene.paths[None], RATE, "test")
    assert scene.erle(1, 2, scene.echo_at(30), bank=tmp_path / "room.npz") > 22


def test_duplicates_are_skipped_at_any_latency_volume_and_rate(tmp_path):
    scene, path = Scene(seconds=8), tmp_path / "room.npz"
    run(scene.mic, scene.far, learn=path)
    before, again = path.read_bytes(), Scene(9, seconds=8, rate=48000)
    run(-0.3 * again.echo_at(83.4, resample(scene.paths, RATE, 48000)) + again.hiss, again.far, 48000, learn=path)
    assert path.read_bytes() == before


def test_both_positions_of_one_run_are_learnt(tmp_path, rng):
    scene = Scene()
    run(
        switched(scene.echo, scene.echo_at(30, random_paths(rng, 1, RATE)), 8) + scene.hiss,
        scene.far,
        learn=tmp_path / "r.npz",
    )
    assert len(open_bank(tmp_path / "r.npz").rirs) == 2


def test_nothing_is_learnt_without_echo_or_before_convergence(tmp_path):
    scene = Scene()
    for mic in (scene.voice, scene.hiss, scene.mic[:RATE]):
        run(mic, scene.far[: len(mic)], learn=tmp_path / "room.npz")
    assert not (tmp_path / "room.npz").exists()


def test_a_full_bank_keeps_its_entries_and_warns(tmp_path):
    for seed in range(3):
        scene = Scene(seed, seconds=6)
        _, canceller = run(scene.mic, scene.far, learn=tmp_path / "room.npz", learn_limit=2)
    assert len(open_bank(tmp_path / "room.npz").rirs) == 2
    assert "learn_limit" in canceller.stats.warnings[0]


def test_it_saves_from_time_to_time_without_being_closed(tmp_path, monkeypatch):
    monkeypatch.setattr(learn, "SAVE_EVERY_S", 0.05)
    scene, deadline = Scene(seconds=6), time.monotonic() + 30
    with EchoCanceller(learn=tmp_path / "room.npz") as canceller:
        canceller.process(scene.mic, scene.far)
        while not (tmp_path / "room.npz").exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_file_that_is_no_bank_is_not_replaced(tmp_path):
    (path := tmp_path / "notes.npz").write_text("notes")
    with pytest.raises(InputError, match=r"notes\.npz"):
        EchoCanceller(learn=path)
    assert path.read_text() == "notes"


def learning_command(tmp_path, seed):
    (folder := tmp_path / str(seed)).mkdir()
    return ["process", *Scene(seed, seconds=6).save(folder), "-o", os.devnull, "--learn", tmp_path / "room.npz"]


def test_processes_at_once_all_add_their_entry(tmp_path):
    commands = [[*RTAEC, *learning_command(tmp_path, seed)] for seed in range(4)]
    assert [child.wait() for child in list(map(subprocess.Popen, commands))] == [0] * 4
    assert len(open_bank(tmp_path / "room.npz").rirs) == 4


def test_a_full_disk_or_a_kill_while_saving_leaves_the_bank_whole(tmp_path):
    rtaec(*learning_command(tmp_path, 0))
    path, command = tmp_path / "room.npz", learning_command(tmp_path, 1)
    EchoCanceller(bank=path)
    before = path.read_bytes()

    limited = files_up_to(len(before) + 100)
    done = subprocess.run([*RTAEC, *command], preexec_fn=limited, capture_output=True, text=True)
    assert done.returncode == 1 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    killed = "import os, rtaec.bank.file as f, rtaec.cli.main as m\n"
    killed += "f.find_links = lambda _: os.kill(os.getpid(), 9); m.main()"
    assert subprocess.run([sys.executable, "-c", killed, *command]).returncode == -9
    assert path.read_bytes() == before
    assert rtaec(*command).status == 0
    assert level_db(open_bank(path).rirs[1]) > -60 and not list(tmp_path.glob(".*partial"))
