"""Values that are made when they are first needed, and kept for a while."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Lazy(Generic[T]):
    """A value made by the first thread that needs it. Who is first does not change the value."""

    def __init__(self, make: Callable[..., T]) -> None:
        self._make: Callable[..., T] | None = make
        self._lock = threading.Lock()

    @property
    def made(self) -> bool:
        return self._make is None

    def get(self, *arguments: object) -> T:
        """Return the value. The first caller's `arguments` go to what makes it."""
        with self._lock:
            if self._make:
                self._value = self._make(*arguments)
                self._make = None  # It may hold a frame.
            return self._value


def cached(cache: OrderedDict[Hashable, T], key: Hashable, make: Callable[[], T], size: int) -> T:
    """Return the value for `key`, and keep the `size` that were used last."""
    value = cache[key] = cache.pop(key) if key in cache else make()
    if len(cache) > size:
        cache.popitem(last=False)
    return value
