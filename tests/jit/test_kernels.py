"""The toolkit, on a small package of kernels."""

import compileall
import json
import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from kit import ROOT, normal

from rtaec.dsp.maths.fft import Fft
from rtaec.dsp.maths.vectors import dot
from rtaec.jit.cache import portable_processor
from rtaec.jit.kernels import kernel

STAGES = """
from rtaec.jit.kernels import entry, kernel
from rtaec.jit.state import State

OFFSET = 1

class Extra(State):
    amount: int

class Chain(State):
    value: int
    extra: list[Extra]

@kernel
def double(value: int) -> int:
    return 2 * value + OFFSET

@kernel
def optional(extra: Extra) -> int:
    return extra.amount

@entry
def run(chain: Chain) -> int:
    return double(chain.value) + (optional(chain.extra[0]) if len(chain.extra) else 0)
"""
# Each edit runs the package anew, as a fresh start does, but saves starting Numba for each.
DRIVER = """
import importlib, json, pathlib, sys
from rtaec.jit import kernels

compiled, compile_part = [], kernels.Kernel.compile
kernels.Kernel.compile = lambda part, form: compiled.append(f"{part.__name__} {form}") or compile_part(part, form)
source = pathlib.Path("toy/stages.py")
for old, new, action in json.loads(sys.argv[1]):
    source.write_text(source.read_text().replace(old, new))
    sys.modules.pop("toy.stages", None)
    toy = importlib.import_module("toy.stages")
    chain = toy.Chain()
    chain.value, chain.extra = 20, []
    exec(action)
    print(json.dumps([toy.run(chain), sorted(name for name in compiled if not name.startswith("_"))]))
    compiled.clear()
"""
ALL = ["double body", "run body", "run python"]


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "__init__.py").touch()
    (tmp_path / "toy" / "stages.py").write_text(STAGES)

    def started(*edits, **variables):
        variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)} | variables
        command = [sys.executable, "-B", "-c", DRIVER, json.dumps(edits)]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return [tuple(json.loads(line)) for line in done.stdout.splitlines()]

    return started


def test_only_what_is_used_or_has_changed_is_compiled(start):
    damage = "next(pathlib.Path('cache').rglob('*double*')).write_bytes(b'cut short')"
    assert start(
        ("", "", ""),
        ("OFFSET = 1", "# a comment\nOFFSET = 1", ""),
        ("OFFSET = 1", "OFFSET = 2", ""),
        ("2 * value", "3 * value", ""),
        ("    value: int\n", "    first: float\n    value: int\n", ""),
        ("", "", damage),
        ("", "", "chain.extra = [toy.Extra()]; chain.extra[0].amount = 100"),
    ) == [
        (41, ALL), (41, []), (42, ["double body"]), (62, ["double body"]), (62, ["run body"]), (62, ["double body"]),
        (162, ["optional body"]),
    ]  # fmt: skip


def test_a_portable_cache_serves_another_processor_from_a_folder_that_cannot_be_written(start):
    made = start(("", "", "kernels.fill_cache('toy')"), NUMBA_CPU_NAME=portable_processor(), NUMBA_CPU_FEATURES="")
    assert made == [(41, sorted([*ALL, "optional body"]))]
    # Permissions do not bind root, so the attempt itself is what fails.
    read_only = "pathlib.Path.mkdir = pathlib.Path.write_bytes = lambda *_, **__: open('/', 'w')"
    assert start(("", "", read_only), ("2 * value", "3 * value", "")) == [(41, []), (61, ["double body"])]


def test_a_copy_without_source_files_runs_on_the_same_cache(start, tmp_path):
    copy = shutil.copytree(ROOT / "rtaec", tmp_path / "bare" / "rtaec", ignore=shutil.ignore_patterns("__pycache__"))
    assert compileall.compile_dir(copy / "jit", legacy=True, quiet=1)
    for source in (copy / "jit").glob("*.py"):
        source.unlink()
    assert start(("", "", "")) == [(41, ALL)]
    edits = ("", "", "assert kernels.__file__.endswith('.pyc')"), ("2 * value", "3 * value", "")
    assert start(*edits, PYTHONPATH=str(copy.parent)) == [(41, []), (61, ["double body"])]


def test_a_kernel_cannot_allocate():
    @kernel
    def allocates() -> float:
        return np.zeros(3).sum()

    with pytest.raises(numba.NumbaError):
        allocates()


def test_arrays_that_a_kernel_would_misread_are_refused(rng):
    values = normal(rng, 3, 8)
    assert dot(values, values) == pytest.approx(np.sum(values**2))
    for wrong in (values.astype(float), values[:, ::2]):
        with pytest.raises(TypeError, match="float32"):
            dot(wrong, wrong)
    with pytest.raises(TypeError, match="contiguous"):
        Fft(32, 1).time = np.zeros((1, 8))
