"""Choosing runs by their role and their protocol's name."""

from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase

from rtcorr.scan.image import Image, Run


class Selection:
    """Passes the runs that fit when they start. An empty choice of `roles` or `names` fits all.

    Names may hold ``*`` and ``?``, and their case does not count.
    """

    def __init__(self, roles: Collection[str], names: Collection[str]) -> None:
        self._roles, self._patterns = roles, [name.lower().replace("[", "[[]") for name in names]
        self._chosen: set[str] = set()

    def __call__(self, events: Iterator[Image | Run]) -> Iterator[Image | Run]:
        for event in events:
            if isinstance(event, Run) and self._fits(event):
                self._chosen.add(event.id)
            if (event.id if isinstance(event, Run) else event.run) in self._chosen:
                yield event

    def _fits(self, run: Run) -> bool:
        named = not self._patterns or any(fnmatchcase(run.name.lower(), one) for one in self._patterns)
        return named and (not self._roles or run.role in self._roles)
