import os
import shutil
import subprocess

import filelock
import pytest
from export.calls import succeeds
from kit import ROOT, RTAEC, needs


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """The folder of an export, which is made once for all of pytest's processes."""
    home = tmp_path_factory.getbasetemp()
    home = (home.parent if "PYTEST_XDIST_WORKER" in os.environ else home) / "exports"

    def export(*options, folder=None):
        folder = folder or home / "_".join(map(str, options))
        home.mkdir(exist_ok=True)
        with filelock.FileLock(home / "lock"):
            if not folder.exists():
                succeeds(
                    *RTAEC, "export", *options, "-o", folder, env=os.environ | {"RTAEC_CACHE": str(home / "cache")}
                )
        return folder

    return export


@pytest.fixture(scope="session")
def project(exported, tmp_path_factory):
    """A user's, with the package installed from its archive."""
    needs("install Node 20 or later, with npm", "node", "npm")
    if not (ROOT / "node_modules").is_dir():
        pytest.skip("to run this: npm ci")
    folder = tmp_path_factory.mktemp("project")
    (folder / "package.json").write_text('{"type": "module"}')
    archive = subprocess.check_output(["npm", "pack", "--silent", exported("npm")], cwd=folder, text=True).split()[-1]
    succeeds("npm", "install", "--offline", "--no-audit", f"./{archive}", cwd=folder)
    for name in ("playwright-core", "vite"):
        (folder / "node_modules" / name).symlink_to(ROOT / "node_modules" / name)
    for script in (ROOT / "tests/export").glob("*.mjs"):
        shutil.copy(script, folder)
    return folder
