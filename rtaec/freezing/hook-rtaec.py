"""What PyInstaller cannot see by following imports: data files, libraries, and kernels for any host."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from PyInstaller.config import CONF
from PyInstaller.utils.hooks import collect_data_files, collect_dynamic_libs, copy_metadata, logger

from rtaec.support.paths import shipped

datas = [
    *((str(shipped(folder)), f"rtaec/{folder}") for folder in ("configs", "models")),
    *collect_data_files("rtaec.evaluation"),
    *copy_metadata("rtaec"),
]

# catap, which taps an output on macOS, loads its library by path.
binaries = collect_dynamic_libs("catap") if importlib.util.find_spec("catap") else []

_kernels = Path(CONF["workpath"], "kernels")
_command = [sys.executable, "-m", "rtaec", "compile", "--portable"]
if subprocess.run(_command, env=os.environ | {"NUMBA_CACHE_DIR": str(_kernels)}).returncode == 0:
    datas.append((str(_kernels / "rtaec"), "rtaec/jit/__pycache__"))
else:
    logger.warning("rtaec's kernels are not bundled, so the application will compile them at its first start")
