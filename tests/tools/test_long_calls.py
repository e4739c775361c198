"""A short run of the generator of long calls, plain and with bounds checks."""

import os
import subprocess
import sys

import numpy as np
import pytest
from kit import ROOT

from rtaec.engine.running import Core
from tools.long_calls.calls import ARRAYS
from tools.long_calls.judging import run_call


@pytest.mark.parametrize("seed", range(4))
def test_nothing_fails_in_a_few_minutes_of_troubles(seed):
    assert [
        str(verdict) for _, verdict in run_call(seed, 8, rate=16000, microphones=1, array="no") if verdict.faults
    ] == []


@pytest.mark.parametrize(("seed", "array"), list(enumerate(ARRAYS)))
def test_nor_with_an_array(seed, array):
    call = run_call(seed, 3, rate=8000, layout="mono", preset="default", microphones=3, array=array)
    assert [str(verdict) for _, verdict in call if verdict.faults] == []


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda mic, out: np.nan * out, "not finite"),
        (lambda mic, out: 2 * mic, "louder"),
        (lambda mic, out: out / 2, "voice lost"),
    ],
)
def test_each_kind_of_fault_is_seen(monkeypatch, spoil, fault):
    process = Core.process
    monkeypatch.setattr(Core, "process", lambda core, mic, far: spoil(mic, process(core, mic, far)))
    ((_, verdict),) = run_call(
        0, 1, rate=8000, layout="mono", preset="default", queued=False, microphones=1, array="no"
    )
    assert fault in verdict.faults


def test_a_canceller_that_falls_behind_a_fresh_one_is_seen(monkeypatch):
    process, cores = Core.process, []

    def tiring(core, mic, far):
        cores.append(core)
        return process(core, mic, far * (core is not cores[0]))

    monkeypatch.setattr(Core, "process", tiring)
    ((_, verdict),) = run_call(
        0, 1, rate=8000, layout="mono", preset="default", queued=False, microphones=1, array="no"
    )
    assert verdict.faults == ["behind a fresh canceller"]


@pytest.mark.slow
def test_no_index_is_out_of_bounds_in_long_calls():
    command = [sys.executable, "-m", "tools.long_calls", "--calls", "24", "--minutes", "1.6"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True, text=True
    )
    assert "Traceback" not in done.stderr and "| paired |" in done.stdout, done.stderr
    assert "not finite" not in done.stdout and "started afresh" not in done.stdout
