"""What one solver keeps from step to step, and from alpha to alpha."""

from typing import TypeVar, cast

T = TypeVar("T")


class Workspace:
    """The problem and its data never change. Whatever a solver reuses is kept here instead.

    It holds at most one thing of each type, such as the weighted working columns, the last Newton
    model or the inner solver's statistics.
    """

    def __init__(self) -> None:
        self._kept: dict[type, object] = {}

    def get(self, kind: type[T]) -> T | None:
        return cast(T | None, self._kept.get(kind))

    def keep(self, thing: T, kind: type | None = None) -> T:
        """Put it in the place of any other of its type, or of this base class, and return it."""
        self._kept[kind or type(thing)] = thing
        return thing

    def drop(self, kind: type) -> None:
        self._kept.pop(kind, None)
