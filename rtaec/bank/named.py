"""Banks that ship with rtaec, as a file or as a recipe that is simulated on first use."""

import contextlib
import hashlib
import logging
import os
from pathlib import Path

from rtaec.bank.file import Bank, open_bank
from rtaec.bank.simulate import simulate_bank
from rtaec.errors import InputError
from rtaec.support.paths import cache_folder, shipped
from rtaec.support.safe_writing import write_failed


def bank_names() -> list[str]:
    return sorted(path.stem for path in shipped("models").glob("*.yaml"))


def find_recipe(name_or_path: str) -> Path:
    named = name_or_path in bank_names() and not Path(name_or_path).is_file()
    return shipped("models") / f"{name_or_path}.yaml" if named else Path(name_or_path)


def find_bank(name_or_path: str | os.PathLike[str]) -> Bank:
    path = Path(name_or_path)
    if path.is_file():
        return open_bank(path)
    if str(path) not in bank_names():
        raise InputError(f"there is no bank {path}; give a bank's file, or one of: {', '.join(bank_names())}")
    recipe = find_recipe(str(path))
    if recipe.with_suffix(".npz").exists():
        return open_bank(recipe.with_suffix(".npz"))
    built = cache_folder() / f"{path}-{hashlib.sha256(recipe.read_bytes()).hexdigest()[:12]}.npz"
    with contextlib.suppress(InputError):
        return open_bank(built)
    logging.getLogger("rtaec").info("building the bank %s in %s, once", path, built.parent)
    try:
        built.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failed(f"the cache {built.parent} (set RTAEC_CACHE to move it)", error) from error
    simulate_bank(recipe, built)
    return open_bank(built)
