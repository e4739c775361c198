"""Where the shipped presets and models are, and where derived files are cached."""

import os
from pathlib import Path

import platformdirs


def shipped(folder: str) -> Path:
    """`configs` or `models`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def cache_folder() -> Path:
    return Path(os.environ.get("RTAEC_CACHE") or platformdirs.user_cache_dir("rtaec"))
