"""An application that PyInstaller has built, with no options and so with the hook that rtaec registers."""

import os
import subprocess
import sys

import pytest

APPLICATION = """
import sys
with open("starts.txt", "a") as starts:
    print("started", file=starts)
from rtaec import EchoCanceller
from rtaec.cli.main import main
from rtaec.jit import kernels

@kernels.kernel
def own(x: int) -> int:
    return x + 1

compile_part = kernels.Kernel.compile
kernels.Kernel.compile = lambda part, form: print("compiles", part.__name__) or compile_part(part, form)
EchoCanceller(16000, 2, bank="demo-room", config="low-latency")
sys.exit(main(sys.argv[1:]) + own(-1))
"""
# Only to save time: the tests' environment has them, and PyInstaller bundles whatever might be imported.
UNUSED = ["dask", "distributed", "h5py", "matplotlib", "mypy", "pandas", "pytest", "tkinter", "torch"]


@pytest.mark.slow
def test_it_brings_its_data_and_kernels_and_never_starts_itself_again(tmp_path):
    (tmp_path / "app.py").write_text(APPLICATION)
    build = [sys.executable, "-m", "PyInstaller", "app.py", *(f"--exclude-module={name}" for name in UNUSED)]
    library = tmp_path / "packages/catap/native/libcatap_coreaudio.dylib"  # where that package has it, on macOS
    library.parent.mkdir(parents=True)
    library.touch()
    library.parents[1].joinpath("__init__.py").touch()
    subprocess.run(build, cwd=tmp_path, check=True, env=os.environ | {"PYTHONPATH": str(tmp_path / "packages")})
    assert (tmp_path / "dist/app/_internal/catap/native" / library.name).exists()
    assert not list((tmp_path / "dist/app/_internal/rtaec").rglob("*.py"))

    def start(*words, **variables):
        variables = {"PATH": os.defpath, "RTAEC_CACHE": str(tmp_path / "cache")} | variables
        done = subprocess.run(["dist/app/app", *words], cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return {line.split()[1] for line in done.stdout.splitlines() if line.startswith("compiles")}

    assert start("demo") == {"own"} and start("demo") == start("--version") == set()
    assert len(start("--version", NUMBA_CACHE_DIR=str(tmp_path / "empty"))) > 100
    assert (tmp_path / "starts.txt").read_text().count("started") == 4
