"""Choosing among a sound system's devices, which come and go."""

import abc
import dataclasses
import logging
from collections.abc import Collection
from typing import Generic, Literal, TypeVar

from rtaec.errors import InputError

Role = Literal["source", "sink"]
WANTED = {"source": "microphone", "sink": "loudspeaker"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Listed:
    name: str  # unique among those of its role
    description: str = ""
    id: int | None = None  # if users may name it by that
    priority: int = 0
    address: str = ""  # of a Bluetooth device

    @property
    def identity(self) -> str:
        """The same after a replug."""
        return self.name

    def matches(self, part: str) -> bool:
        return part.lower() in f"{self.name} {self.description}".lower()


T = TypeVar("T", bound=Listed)


def describe(entries: Collection[Listed]) -> str:
    lines = (f"{'' if each.id is None else each.id:4}  {each.name}  {each.description}" for each in entries)
    return "\n".join(line.rstrip() for line in lines) or "  (none)"


class Listing(abc.ABC, Generic[T]):
    """A snapshot of a sound system."""

    title: str

    @abc.abstractmethod
    def usable(self, role: Role, excluded: Collection[str]) -> list[T]:
        """All that can be named."""

    @abc.abstractmethod
    def devices(self, role: Role, excluded: Collection[str]) -> list[T]:
        """Those of them that may stand in for the default."""

    @abc.abstractmethod
    def default(self, role: Role) -> str | None: ...

    @abc.abstractmethod
    def fed_by(self, output: str) -> set[str]:
        """The names of that output, and of all that are known to get what is played into it."""

    def exactly(self, name: str, role: Role, excluded: Collection[str]) -> list[T]:
        return [each for each in self.usable(role, excluded) if name in (each.name, str(each.id))]

    def matching(self, name: str, role: Role, excluded: Collection[str]) -> list[T]:
        """By id or name, or else by part of a name. Devices go before programs and monitors."""
        return (
            self.exactly(name, role, excluded)
            or [each for each in self.devices(role, excluded) if each.matches(name)]
            or [each for each in self.usable(role, excluded) if each.matches(name)]
        )

    def choose(self, name: str | None, role: Role, excluded: Collection[str], what: str) -> T:
        """Without a name, the default."""
        if name is None:
            found = sorted(self.devices(role, excluded), key=lambda n: (n.name != self.default(role), -n.priority))[:1]
        else:
            found = self.matching(name, role, excluded)
        if len(found) == 1:
            return found[0]
        problem = f"no {what}" if name is None else f"{'several' if found else 'no'} {what}s that match {name!r}"
        listed = describe(found or self.usable(role, excluded))
        raise InputError(f"{self.title} has {problem}, besides rtaec's own; there are:\n{listed}")


class Choice(Generic[T]):
    """The device that was asked for by name, or else the system's default, through time."""

    def __init__(
        self, listing: Listing[T], name: str | None, role: Role, excluded: Collection[str], what: str | None = None
    ) -> None:
        self.role, self.excluded, self._by_default = role, set(excluded), name is None
        self._what = what or WANTED[role]
        self.first = listing.choose(name, role, excluded, self._what)
        self._wanted, self._latest, self._absent = self.first.identity, self.first, False
        self._others = set[str]()  # that were there beside the wanted one, and so are not it under another identity
        self._note_others(listing)
        self._part = None if name in (self.first.name, str(self.first.id)) else name

    @property
    def in_use(self) -> str:
        return self._latest.name

    def _note_others(self, listing: Listing[T]) -> None:
        present = {each.identity for each in listing.usable(self.role, ())}
        if self._wanted in present:
            self._others |= present

    def _find_default(self, listing: Listing[T]) -> T | None:
        """Users make rtaec's own nodes the defaults. The last real default then stays the wanted one."""
        devices, default = listing.devices(self.role, self.excluded), listing.default(self.role)
        self._wanted = next((each.identity for each in devices if each.name == default), self._wanted)

        def rank(each: T) -> tuple[bool, bool, int]:
            return each.identity != self._wanted, each.identity != self._latest.identity, -each.priority

        return min(devices, key=rank, default=None)

    def _find_named(self, listing: Listing[T]) -> T | None:
        """A device's identity can change with its USB port, and a Bluetooth headset's with its profile."""
        self._note_others(listing)
        devices = listing.devices(self.role, self.excluded)
        new = [each for each in devices if each.identity not in self._others]
        same = (
            [each for each in listing.usable(self.role, self.excluded) if each.identity == self._wanted]
            or [each for each in devices if each.address and each.address == self.first.address]
            or [each for each in new if each.name == self.first.name]
            or [each for each in new if self._part and each.matches(self._part)]
        )
        return same[0] if len(same) == 1 else None

    def update(self, listing: Listing[T], announce: bool = True) -> T | None:
        """The device to use now, if there is one."""
        node = self._find_default(listing) if self._by_default else self._find_named(listing)
        if announce:
            self._announce(node)
        self._latest, self._absent = node or self._latest, node is None
        return node

    def _announce(self, node: T | None) -> None:
        log = logging.getLogger("rtaec")
        if node is None:
            if not self._absent:
                log.warning("the %s %s has gone; waiting for it to return", self._what, self.in_use)
        elif node.identity != self._latest.identity:
            log.info("the %s is now %s", self._what, node.name)
        elif self._absent:
            log.info("the %s %s is back", self._what, node.name)


def reachable(start: str, edges: Collection[tuple[str, str]]) -> set[str]:
    found = {start}
    while more := {target for source, target in edges if source in found} - found:
        found |= more
    return found
