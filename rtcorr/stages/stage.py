"""What stages and separators are, and the samples that pass between them."""

import typing
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from rtcorr.coils.mixing import Mixing
from rtcorr.coils.signal import Signal
from rtcorr.fields.effect import SliceInfo
from rtcorr.recon.routes import Route
from rtcorr.runtime.arrays import Complex

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Samples:
    """One frame's samples on their way to the plan. Each stage changes them, and passes them on."""

    data: Complex
    """Shape (coil, sample), without `factors` and `mixing`: see `values`. It is read-only, or a buffer that
    this thread's next frame reuses."""
    navigators: Sequence[tuple[Complex, int]] = ()
    """Each ghost navigator's samples, with 1 if it is reversed and 0 if not."""
    drift_hz: float | None = None
    """How far the frequency has risen since the slice's first frame, if that is tracked."""
    good: Signal | None = None
    """That of the frame which the slice has learnt from, if this one is to be held against it."""
    factors: Complex | None = None
    """Shape (sample,): what `data` is yet to be multiplied by, so that all stages share one pass over it."""
    ghost: Complex | None = None
    """Shape (2, x): the phasors by which the plan turns the images of the forward and the reversed lines."""
    notes: dict[str, Any] = field(default_factory=dict)
    """Values for fields of the `Image`."""
    mixing: Complex | None = None
    """Shape (virtual coil, coil): what `data` is yet to be mixed by, which a plan may join to its own."""

    def times(self, factors: Complex | None) -> "Samples":
        """Have each sample multiplied by its factor, and return these samples."""
        if factors is not None:
            self.factors = factors if self.factors is None else self.factors * factors
        return self

    def mixed(self, mixing: Mixing) -> "Samples":
        """Have the coils mixed, and return these samples. The factors that are yet to be applied suit any."""
        if (matrix := mixing.matrix) is not None:
            self.mixing = matrix if self.mixing is None else matrix @ self.mixing
        return self

    def values(self) -> Complex:
        """Return `data`, with the mixing and the factors applied."""
        if self.mixing is not None:
            self.data, self.mixing = self.mixing @ self.data, None
        return self.unmixed()

    def unmixed(self) -> Complex:
        """Return `data`, with the factors applied."""
        if self.factors is not None:
            out = self.data if self.data.flags.writeable else None
            self.data = np.multiply(self.data, self.factors, out=out)
            self.factors = None
        return self.data

    def coil_images(self, route: Route) -> Complex:
        """Return each coil's image, shape (coil, x, y)."""
        return route.coil_images(self.values(), 1, self.ghost).copy()


class Stage(typing.Protocol[T]):
    """A correction of `Samples` or of an `Image`."""

    def prepare(self, first: Callable[[], T], where: SliceInfo) -> Callable[[T], T]:
        """Return the step that corrects each frame of a slice. It keeps no state, so any thread may run it.

        `first` returns the slice's first good frame, as the stages before this one leave it. Learning from
        that frame alone keeps the stage from adding anything to the time course.
        """


class Fixed(Generic[T]):
    """A stage that learns nothing."""

    def __init__(self, step: Callable[[T], T]) -> None:
        self._step = step

    def prepare(self, first: Callable[[], T], where: SliceInfo) -> Callable[[T], T]:
        return self._step


class Steps(Generic[T]):
    """Stages that are prepared for one slice, and run one after another."""

    def __init__(self, stages: Iterable[Stage[T]], first: Callable[[], T], where: SliceInfo) -> None:
        self.steps: list[Callable[[T], T]] = []
        for stage in stages:
            self.steps.append(stage.prepare(lambda: self(first()), where))

    def __call__(self, item: T) -> T:
        for step in self.steps:
            item = step(item)
        return item


Separator = Callable[[Samples], Sequence[Samples]]
"""It returns the samples of each of a frame's images."""
