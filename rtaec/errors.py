"""The errors that rtaec raises on purpose. Each message names the cause and what to try."""

import importlib
from types import ModuleType


class RtaecError(Exception):
    """A fault while running, such as a lost device or a full disk. The command exits with 1."""


class InputError(RtaecError, ValueError):
    """A wrong file, setting or argument. The command exits with 2."""


class CopyError(InputError, TypeError):
    """A running stream was to be pickled or copied."""

    @classmethod
    def of(cls, stream: object) -> "CopyError":
        return cls(
            f"this {type(stream).__name__} holds a running stream, and cannot be pickled or copied; "
            "pass its arguments instead, and make one in each process"
        )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}; "
            f'install it with pip install ".[{extra}]" in the rtaec checkout'
        ) from error
