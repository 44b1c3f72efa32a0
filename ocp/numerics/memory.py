"""Keep what is costly to build, such as a model's derivatives, from one solve to the next."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Memory(Generic[T]):
    """The last few things that were asked for. Each is a pure function of its key."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: dict[Hashable, T] = {}

    def recall(self, key: Hashable, build: Callable[[], T]) -> T:
        found = self._kept.pop(key, None) or build()
        self._kept[key] = found
        for oldest in list(self._kept)[: -self._size]:
            self._kept.pop(oldest, None)  # another thread may have been first
        return found
