"""The manual's commands, the benchmark, stored formats, and the direction of imports."""

import argparse
import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from kit import RATE, ROOT, Scene, refused, rtaec
from recorder import Track, record

from rtaec import cancel_echo
from rtaec.cli.main import build_parser
from rtaec.notices import Code

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each may import only those before it.
LAYERS = [
    "errors", "notices", "support", "config", "jit", "dsp", "audiofile", "bank", "engine", "canceller", "agents",
    "pipecat", "livekit", "live", "offline", "evaluation", "export", "cli", "freezing",
]  # fmt: skip
NARROWER = {"jit": ["errors", "support", "jit"], "dsp": ["jit", "dsp"]}


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = "".join(fenced(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rtaec ") and "|" not in line]


def test_the_readmes_commands_and_code_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = Scene(seconds=2)
    record("screen.mkv", Track(scene.far[:, 0]), Track(scene.mic), picture="mpeg4")
    offline = [words for words in commands(MANUAL[0]) if words[0] not in ("run", "export")]  # slow tests run those
    offline.insert(0, ["demo"])  # as `make demo` does
    assert [rtaec(*words).status for words in offline] == [0] * len(offline) and len(offline) >= 3
    for code in fenced(MANUAL[0], "python"):
        exec(code, names := {})
        assert np.std(names["clean"][: 4 * RATE]) < np.std(names["mic"]) / 10


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_the_manuals_commands_parse_and_its_links_lead_somewhere(page):
    assert all(build_parser().parse_args(words).run for words in commands(page))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def flags(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            yield from (flag for command in action.choices.values() for flag in flags(command))


def test_the_manual_has_every_flag():
    text = (ROOT / "docs" / "command-line.md").read_text()
    assert {flag for flag in flags(build_parser()) if not re.search(rf"{flag}\b(?!-)", text)} <= {"-h"}


def test_the_manual_lists_each_warnings_code_once():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(Code)


def test_help_imports_nothing_heavy():
    program = "import sys, rtaec.cli.main as m; m.build_parser(); print({'numpy', 'numba', 'rich'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


def test_imports_point_one_way():
    for path in (ROOT / "rtaec").rglob("*.py"):
        layer = path.relative_to(ROOT / "rtaec").parts[0].removesuffix(".py")
        imported = set(re.findall(r"from rtaec\.(\w+)", path.read_text()))
        if layer in LAYERS:
            assert imported <= set(NARROWER.get(layer, LAYERS[: LAYERS.index(layer) + 1])), path
        else:
            assert layer in ("__init__", "__main__")


def test_no_kernel_has_the_test_for_finite_numbers_that_an_export_would_lose():
    assert [path for path in (ROOT / "rtaec/dsp").rglob("*.py") if ".isfinite(" in path.read_text()] == []


def test_bench_reports_consistent_figures():
    result = json.loads(rtaec("bench", "--seconds", 2, "--tail-ms", 100, "--peers", "--stages", "--json").out)
    assert 0 < result["median_ms"] <= result["p99_ms"] <= result["worst_ms"] and result["state_mb"] > 0
    assert (result["budget_ms"], result["tail_ms"]) == (32, 128)
    assert {*result["peers"], *result["peers_skipped"]} == {"speex", "aec3"}
    assert result["stages_us"]["Kalman filters"] > 0 and "bank" not in result["stages_us"]
    assert "120 bank entries" in rtaec("bench", "--seconds", 1, "--bank", "demo-room").out


def test_a_recorded_run_of_version_1_replays(tmp_path):
    scene = Scene(seconds=2)
    soundfile.write(tmp_path / "mic.wav", scene.mic, RATE, "FLOAT")
    soundfile.write(tmp_path / "far_end.wav", scene.far, RATE, "FLOAT")
    (tmp_path / "config.yaml").write_text("version: 1\nblock: 128\nlinear: true\n")
    (tmp_path / "run.json").write_text('{"version": 1, "bank": false}\n')
    assert rtaec("process", "--replay", tmp_path, "-o", tmp_path / "out.wav").status == 0
    expected = cancel_echo(scene.mic, scene.far, RATE, config={"block": 128, "linear": True})
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav")[0], expected)
    for manifest, words in (('{"version": 2}', "upgrade"), ("{", "damaged")):
        (tmp_path / "run.json").write_text(manifest)
        assert refused(rtaec("process", "--replay", tmp_path, "-o", tmp_path / "out.wav"), words)
