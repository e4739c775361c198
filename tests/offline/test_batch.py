import csv
import hashlib
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import soundfile
from kit import RATE, Scene, level_db, refused, rtaec
from recorder import Track, record

from rtaec import InputError
from rtaec.offline.batch import process_batch
from rtaec.offline.pair_list import find_pairs

S = Scene(seconds=4)


@pytest.fixture(autouse=True)
def clips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.makedirs("in/more")
    for name in ("a", "more/a", "Tür, 2"):
        soundfile.write(f"in/{name}_mic.wav", S.mic, RATE)
        soundfile.write(f"in/{name}_lpb.flac", S.far, RATE)


def statuses():
    with open("out/summary.csv", encoding="utf-8") as file:
        return {os.path.relpath(row["mic"], "in"): row["status"] for row in csv.DictReader(file)}


def test_bad_pairs_do_not_stop_the_rest_and_a_second_run_resumes():
    Path("in/b_mic.wav").write_text("not audio")
    soundfile.write("in/lonely_mic.wav", S.mic, RATE)
    done = rtaec("batch", "in", "-o", "out")
    assert done.status == 1 and "3 done, 0 resumed, 2 failed" in done.err and "lonely_lpb" in done.err
    assert level_db(soundfile.read("out/more/a_clean.wav")[0]) < level_db(S.mic) - 20
    os.remove("in/b_mic.wav")
    os.remove("out/more/a_clean.wav")
    soundfile.write("in/lonely_far.wav", S.far, RATE)
    soundfile.write("in/a_mic.wav", S.mic / 2, RATE)
    assert rtaec("batch", "in", "-o", "out", "--jobs", 1).status == 0
    assert statuses() == {
        "a_mic.wav": "done",
        "lonely_mic.wav": "done",
        os.path.join("more", "a_mic.wav"): "done",
        "Tür, 2_mic.wav": "resumed",
    }


def test_any_executor_will_do_and_new_settings_redo_the_work():
    with ThreadPoolExecutor(2) as pool:
        for more, status in (
            ({}, "done"),
            ({}, "resumed"),
            ({"force": True}, "done"),
            ({"config": "low-latency"}, "done"),
        ):
            assert {outcome.status for outcome in process_batch("in", "out", pool, **more)} == {status}


def test_dask():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        assert rtaec("batch", "in", "-o", "out", "--scheduler", cluster.scheduler_address).status == 0
    assert list(statuses().values()) == ["done"] * 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "layout",
    ['mic,far_end\n"{}","{}"\n', "My list;;\r\n;;\r\nNote;Far end ;MIC\r\nx;{1};{0}\r\n;;\r\n", "mic\tlpb\r{}\t{}"],
)
def test_lists_as_spreadsheets_save_them(encoding, layout):
    Path("in/list.csv").write_bytes(layout.format("Tür, 2_mic.wav", "more\\a_lpb.flac").encode(encoding))
    ((inputs, output),) = find_pairs(Path("in/list.csv"))
    assert (inputs.mic, inputs.far_end, output) == (
        Path("in/Tür, 2_mic.wav"),
        (Path("in/more/a_lpb.flac"),),
        Path("Tür, 2_clean.wav"),
    )


def test_wrong_lists():
    for text, words in {
        "a_mic.wav,a_lpb.flac": "header",
        "mic,far_end": "no pairs",
        "mic,mic_track\na.mkv,first": "line 2: 'first' is no track",
        "mic,far_end\n,a_lpb.flac": "line 2",
        "mic,far_end\na_mic.wav,a_lpb.flac\na_mic.wav,more/a_lpb.flac": "also the output",
        "mic,far_end,output\na_mic.wav,a_lpb.flac,../in/a_lpb.flac": "also an input",
    }.items():
        Path("in/list.csv").write_text(text)
        assert refused(rtaec("batch", "in/list.csv", "-o", "out"), words)
    with pytest.raises(InputError, match="absent"):
        find_pairs(Path("absent"))


def test_recorders_files_in_folders_and_lists():
    os.mkdir("calls")
    mic, far = Track(S.mic), Track(S.far[:, 0])
    for name, tracks in {"a_mic.m4a": [mic], "a_far.mp4": [far], "b.mkv": [far, mic], "b.mp4": [far, mic]}.items():
        record(f"calls/{name}", *tracks)
    Path("calls/list.csv").write_text("Mic;Mic track;Far-end track;Output\nb.mkv;2,0;1;c.m4a\nb.mp4;;;\n")
    with ThreadPoolExecutor(1) as pool:
        found = process_batch("calls", "out", pool, mic_track=2, far_end_track=1)
        listed = process_batch("calls/list.csv", "listed", pool)
    assert [Path(outcome.output).name for outcome in found] == ["a_clean.wav", "b_clean.wav"]
    assert [outcome.erle_db > 20 for outcome in (*found, listed[0])] == [True] * 3
    assert listed[1].status == "failed" and "2 audio tracks" in listed[1].message


def test_a_container_that_has_been_converted_is_no_second_pair():
    Path("in/a_mic.m4a").touch()
    Path("in/a_lpb.m4a").touch()
    assert [(i.mic.name, i.far_end[0].name) for i, _ in find_pairs(Path("in"))][1] == ("a_mic.wav", "a_lpb.flac")
    assert len(find_pairs(Path("in"))) == 3


def test_a_journal_of_version_1_is_honoured():
    """Its fingerprint is a hash of this very text."""
    mic, far, out = (Path(name).absolute() for name in ("in/more/a_mic.wav", "in/more/a_lpb.flac", "out/a_clean.wav"))
    os.mkdir("out")
    out.touch()
    job = (
        f"Job(inputs=Inputs(mic={mic!r}, far_end=({far!r},), mic_channels=None, far_end_channels=None, "
        f"raw=RawFormat(rate=None, channels=1, encoding='s16')), output={out!r}, config=Config(method='adaptive', "
        "block=512, block_ms=10.0, tail_ms=256.0, mic_delay_ms=0.0, search='shortlist', linear=False, suppression=1.0, "
        "denoise_db=0.0, delay_ms=None, max_delay_ms=1000.0, correct_drift=True, learn_limit=200, transition=0.9999, "
        "weight_smoothing=0.9, noise_smoothing=0.5, uncertainty=0.01, uncertainty_with_bank=0.1, weight_power=0.035, "
        "neighbours=80, distance='kalman', projection='soft', prior_scale=5.0), bank=None, learn=None, "
        "find_offset=True)"
    )
    stamps = [(file.stat().st_size, file.stat().st_mtime_ns) for file in (mic, far, out)]
    entry = {"version": 1, "fingerprint": hashlib.sha256(f"({job}, {stamps})".encode()).hexdigest()}
    Path("out/.rtaec-batch.jsonl").write_text(json.dumps(entry | {"outcome": {"mic": str(mic), "output": str(out)}}))
    with ThreadPoolExecutor(1) as pool:
        assert [outcome.status for outcome in process_batch("in/more", "out", pool)] == ["resumed"]
