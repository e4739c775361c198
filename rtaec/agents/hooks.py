"""Listening in on a framework's methods, which is the only way to learn what an agent really plays."""

import functools
import importlib.metadata
import pkgutil
from collections.abc import Callable
from typing import Any

from rtaec.errors import InputError


def unsupported(distribution: str, extra: str, reason: str) -> InputError:
    try:
        version = importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:  # a frozen application may have no metadata
        version = "as installed"
    return InputError(
        f"rtaec cannot cancel the echo with {distribution} {version}, since {reason}; "
        f'install a version that it knows with pip install ".[{extra}]" in the rtaec checkout'
    )


def _exists(name: str) -> bool:
    try:
        pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return False
    return True


def require_hooks(distribution: str, extra: str, needed: dict[str, list[str]]) -> None:
    """Refuse a version that lacks any of these attributes of a `module:Class`. Of `a or b`, one is enough."""
    for owner, attributes in needed.items():
        for attribute in attributes:
            if not any(_exists(f"{owner}.{name}") for name in attribute.split(" or ")):
                raise unsupported(distribution, extra, f"it has no {owner.partition(':')[2]}.{attribute}")


class Hooks:
    """Wraps each method of an object once, however often it is asked to."""

    def __init__(self) -> None:
        self._wrapped: dict[tuple[int, str], tuple[object, Callable[..., Any], Callable[..., Any]]] = {}

    def around(self, target: object, method: str, action: Callable[..., Any]) -> None:
        """Have `action` called in the method's place, with the method as its first argument."""
        if (id(target), method) not in self._wrapped:
            original = getattr(target, method)
            setattr(target, method, wrapper := functools.partial(action, original))
            self._wrapped[id(target), method] = target, original, wrapper

    def before(self, target: object, method: str, action: Callable[..., None]) -> None:
        def both(original: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
            action(*arguments, **keys)
            return original(*arguments, **keys)

        self.around(target, method, both)

    def remove(self) -> None:
        """A wrapper stays if somebody else has wrapped it in turn."""
        for (key, method), (target, original, wrapper) in list(self._wrapped.items()):
            if getattr(target, method) is wrapper:
                setattr(target, method, original)
                del self._wrapped[key, method]
