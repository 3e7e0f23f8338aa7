"""What every consumer's format shares: one magnitude volume per repetition, with no gap."""

import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import StreamError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image, Run
from rtcorr.stream.numbering import Numbering
from rtcorr.stream.succession import has_taken_over

PATIENCE_S = 20.0
"""For how long a receiver may be absent or silent."""


@dataclass(frozen=True, slots=True, eq=False)
class Volume:
    """One time point."""

    index: int
    magnitude: Real
    affine: Real
    repetition_time_s: float | None
    copy_of: int | None = None
    """The index of the volume that stands in for this one, which is lost or incomplete."""


class Outlet(ABC):
    """One run's way to one receiver, made once the run has a volume. `OSError` and `StreamError` end it."""

    warn: Warn = staticmethod(warnings.warn)
    """The relay puts its own here."""

    @abstractmethod
    def send(self, volume: Volume) -> None:
        """Hand over the next volume."""

    def close(self) -> None:  # noqa: B027
        """Tell the receiver that the run is over."""


class Relay:
    """Passes runs on, one at a time. The rest of a run whose outlet has failed is left out."""

    def __init__(self, make: Callable[[], Outlet], warn: Warn) -> None:
        self._make, self._warn = make, warn
        self._runs: dict[str, Run] = {}
        self._over: set[str] = set()
        self._held: list[Image] = []
        self._passed_over = Counter[str]()

    def next_run(self, events: Iterator[Image | Run]) -> tuple[str, int]:
        """Pass on the next run that has a volume, and return its ID and how many volumes were sent."""
        first = next(event for event in self._fresh(events) if isinstance(event, Image) or event.error)
        name = first.run if isinstance(first, Image) else first.id
        sent = 0
        try:
            volumes = self._volumes(name, chain([first], self._fresh(events)))
            with ExitStack() as stack:
                for volume in without_gaps(volumes, self._runs[name].repetition_time_s, self._warn):
                    if not sent:
                        outlet = stack.enter_context(closing(self._make()))
                        outlet.warn = self._warn
                    outlet.send(volume)
                    sent += 1
        finally:
            self._over.add(name)
            del self._runs[name]
        return name, sent

    def _fresh(self, events: Iterator[Image | Run]) -> Iterator[Image | Run]:
        while event := self._held.pop() if self._held else next(events, None):
            if (event.id if isinstance(event, Run) else event.run) not in self._over:
                if isinstance(event, Run):
                    self._runs[event.id] = event
                yield event

    def _volumes(self, name: str, events: Iterator[Image | Run]) -> Iterator[Image]:
        told, last = set[str](), None
        for event in events:
            for text in self._runs[name].warnings:
                if text not in told:
                    told.add(text)
                    self._warn(text)
            if isinstance(event, Image):
                if event.run == name:
                    yield (last := replace(event, missed=event.missed + self._passed_over.pop(name, 0)))
                elif last and has_taken_over(event, last, self._runs[name]):
                    self._held.append(event)
                    raise StreamError(f"run {name} stopped without ending, and another began")
                else:
                    self._passed_over[event.run] += 1 + event.missed
            elif event.id == name and event.error:
                raise StreamError(f"run {name}: {event.error}")
            elif event.id == name and event.state != "running":
                return


def only_echo(events: Iterator[Image | Run], echo: int) -> Iterator[Image | Run]:
    """Yield events as if their runs had this echo alone. A run that ends without it gets an error."""
    missed, seen = Counter[str](), set[str]()
    for event in events:
        if isinstance(event, Run):
            lacking = event.state == "ended" and event.id in missed and event.id not in seen
            if lacking and not event.error:
                event = replace(event, error=f"it has no echo {echo}; check --echo")
            yield event
        elif event.echo == echo:
            seen.add(event.run)
            yield replace(event, echo=0, missed=event.missed + missed.pop(event.run, 0))
        else:
            missed[event.run] += event.missed


def without_gaps(images: Iterator[Image], period_s: float | None, warn: Warn) -> Iterator[Volume]:
    """Yield the first echo's volumes, with the last whole one in place of any that is lost or incomplete.

    Receivers count time in volumes, so a gap would stall them or shift their model.
    """
    numbering, due, good = Numbering(), 0, None
    for image in images:
        if (index := numbering.index(image)) is None:
            continue
        new = Volume(index, np.abs(image.data), image.affine, period_s) if image.complete else None
        if (stand_in := good or new) is None:
            continue
        if new and new.magnitude.shape != stand_in.magnitude.shape:
            raise StreamError("the number of slices has changed; check the header's encodingLimits")
        if due < (stop := index if new else index + 1):
            which = f"volume {stop} is" if stop - due == 1 else f"volumes {due + 1} to {stop} are"
            warn(f"{which} lost or incomplete; a copy of volume {stand_in.index + 1} stands in")
        for lost in range(due, stop):
            yield replace(stand_in, index=lost, copy_of=stand_in.index)
        if new:
            yield (good := new)
        due = index + 1
