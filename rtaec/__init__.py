"""A real-time acoustic echo canceller that remembers its room."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtaec.canceller import EchoCanceller, cancel_echo
    from rtaec.config import Config
    from rtaec.engine.stats import Stats
    from rtaec.errors import InputError, RtaecError
    from rtaec.live.canceller import LiveCanceller

__all__ = ["Config", "EchoCanceller", "InputError", "LiveCanceller", "RtaecError", "Stats", "cancel_echo"]

_HOMES = {
    "Config": "config",
    "EchoCanceller": "canceller",
    "InputError": "errors",
    "LiveCanceller": "live.canceller",
    "RtaecError": "errors",
    "Stats": "engine.stats",
    "cancel_echo": "canceller",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `rtaec --help` does not wait for Numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'rtaec' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rtaec.{_HOMES[name]}"), name)
