"""Compiling in other processes, and how many of them a container has room for."""

import os
import subprocess
import sys

import pytest
from kit import ROOT

from rtaec.jit import workers
from rtaec.support import machine

COUNT = 2 * workers.JOBS_EACH
KERNELS = "from rtaec.jit.kernels import kernel\n" + "".join(
    f"@kernel\ndef k{n}(x: int) -> int:\n    return {f'k{n - 1}(x)' if n else 'x'} + 1\n" for n in range(COUNT)
)
# It has no __main__ guard, and its own kernel is one that no worker can import.
SCRIPT = f"""
import sys
from rtaec.jit import cache, kernels, workers
from toy import k{COUNT - 1}
here, away, compile_part, write = [], [], kernels.Kernel.compile, cache.write
kernels.Kernel.compile = lambda part, form: here.append(part.__name__) or compile_part(part, form)
cache.write = lambda name, *rest: away.append(name) or write(name, *rest)
exec(sys.argv[1])
@kernels.kernel
def own(x: int) -> int:
    return k{COUNT - 1}(x)
print(own(0), len(here), len(away) - len(here))
"""
FULL_GROUP = {"memory/memory.limit_in_bytes": 2**30, "memory/memory.usage_in_bytes": 2**30}


def page_cache(prefix):
    """Of 768 MB, beside 256 MB of shared memory, which cannot be given up."""
    return f"file {2**30}\nshmem {2**28}\n{prefix}active_file {2**28}\n{prefix}inactive_file {2**29}"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toy.py").write_text(KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)

    def started(cache="cache", action="", copies=1):
        """Per process: the result, the parts that it compiled itself, and those that its workers did."""
        search = os.pathsep.join(map(str, (ROOT, tmp_path)))
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache), "PYTHONPATH": search}
        command = [sys.executable, tmp_path / "script.py", action]
        running = [subprocess.Popen(command, env=variables, stdout=subprocess.PIPE) for _ in range(copies)]
        return sorted(tuple(map(int, each.communicate()[0].split()[-3:])) for each in running)

    return started


def test_of_scripts_that_start_at_once_one_has_workers_compile(start):
    assert start(copies=3) == [(COUNT, 0, 0), (COUNT, 0, 0), (COUNT, 2, COUNT + 1)]


def test_workers_need_no_folder(start):
    assert start(cache="toy.py") == [(COUNT, 2, COUNT + 1)]


def test_what_dying_workers_leave_is_compiled_here(start):
    assert start(action="workers._PROGRAM = 'import sys; sys.stdin.buffer.read(99)'") == [(COUNT, COUNT + 3, 0)]


def test_what_stuck_workers_leave_is_compiled_here(start):
    stuck = "workers._PROGRAM, workers.PATIENCE_S = 'import sys; sys.stdin.buffer.read()', 0.1"
    assert start(action=stuck) == [(COUNT, COUNT + 3, 0)]


def test_workers_are_understood_whatever_python_prints_as_it_starts(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Company Python\\nready', end=' ', flush=True); print('now')")
    assert start() == [(COUNT, 2, COUNT + 1)]


@pytest.mark.parametrize(
    ("groups", "files", "count"),
    [
        ("0::/pod/app", {"pod/app/cpu.max": "max 100000", "pod/app/memory.max": "max"}, 8),
        ("0::/pod/app", {"pod/app/cpu.max": "max 100000", "pod/cpu.max": "250000 100000"}, 3),
        ("0::/", {"memory.max": 2**30, "memory.current": 2**28}, 2),
        ("0::/", {"memory.max": 2**29, "memory.current": 2**28}, 0),
        ("0::/", {"memory.max": 2**30, "memory.current": 2**30, "memory.stat": page_cache("")}, 2),
        ("3:memory:/", FULL_GROUP | {"memory/memory.stat": page_cache("total_")}, 2),
        ("4:cpu,cpuacct:/docker/1f", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 8),
        ("3:memory:/", {"memory/memory.limit_in_bytes": 2**31, "memory/memory.usage_in_bytes": 2**30}, 3),
        ("", {"meminfo": "MemTotal: 900000 kB\nMemAvailable: 400000 kB\n"}, 1),
    ],
)
def test_a_containers_limits_bound_the_workers(tmp_path, monkeypatch, groups, files, count):
    for name, text in (files | {"self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert workers.worker_count(300) == count


def test_a_program_that_embeds_python_is_not_started_again(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi")
    assert workers.worker_count(300) == 0
