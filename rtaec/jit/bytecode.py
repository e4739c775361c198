"""Reading modules as bytecode, since a frozen application has no source files."""

import functools
import hashlib
import importlib
import importlib.util
import pkgutil
import secrets
from collections.abc import Iterator
from types import CodeType
from typing import Any


def _module_code(name: str) -> CodeType | None:
    try:
        spec: Any = importlib.util.find_spec(name)
        return spec.loader.get_code(name)
    except (AttributeError, ImportError, OSError, ValueError):  # such as a script, or a loader that keeps no code
        return None


def described(value: Any) -> str:
    """Code or one of its constants, without line numbers, file names or the order of a set."""
    if isinstance(value, CodeType):
        return repr((value.co_code, value.co_names, [*map(described, value.co_consts)]))
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


@functools.cache
def module_digest(name: str) -> str:
    """For a module that cannot be read it differs in each process, so that nothing stale is taken for current."""
    code = _module_code(name)
    return secrets.token_hex() if code is None else hashlib.sha256(described(code).encode()).hexdigest()


def modules_importing(package: str, source: str, names: set[str]) -> Iterator[str]:
    """The modules of a package that import any of these names from `source`, found without running them."""
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        if (code := _module_code(module.name)) is not None and source in code.co_names and names & {*code.co_names}:
            yield module.name
