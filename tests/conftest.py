import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # on a busy machine its threads spin for minutes

import hypothesis
import numpy as np
import pytest
from kit import SEED

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["RTAEC_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def signals_reach_children():
    """`nohup` and a shell's `&` make a process ignore these, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture
def rng():
    return np.random.default_rng(1000 + SEED)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With RTAEC_NO_SKIP set, as in .ci/run, a skipped test is a failure."""
    report = yield
    if report.skipped and os.environ.get("RTAEC_NO_SKIP"):
        report.outcome = "failed"
    return report
