"""What every reader of image files returns: a series' description, and its slices one by one."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError

Part = Literal["magnitude", "phase", "real", "imaginary"]


class UnfinishedFileError(InputError):
    """An image file that is truncated, or may still be being written."""


class ForeignFileError(InputError):
    """A file that holds no MR image."""


@dataclass(frozen=True, slots=True, eq=False)
class Plane:
    """One slice of one echo of one volume."""

    pixels: NDArray[np.float32]
    """Scaled values, shape (i, j), in dcm2niix's voxel order. A phase is in its file's unit, not radians."""
    affine: Real
    """To RAS millimetres, with this slice as k = 0. The third column is the step to the next slice."""
    slice: int
    """As in the NIfTI, from 0."""
    volume: int
    """From 0."""
    echo: int = 0
    """From 0."""
    part: Part = "magnitude"


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    """One scan's images, as far as their headers describe them."""

    key: str
    """A digest that tells it from other series."""
    number: int | None
    """The scanner's series number."""
    name: str
    """The protocol's name."""
    matrix: tuple[int, int]
    """The shape of its planes."""
    slices: int | None
    """None if one file cannot tell where in the stack it lies. `Plane.slice` then means nothing."""
    volumes: int | None
    """None if the headers do not tell. That of a single file is the number planned."""
    echo_times_s: Mapping[int, float]
    """By `Plane.echo`. That of a single file has only the echoes in it."""
    sidecar: Mapping[str, Any]
    """BIDS keys, with the values that dcm2niix gives them. One that the headers do not settle is absent."""
    identifiers: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Any of subject, name, date, study_id, study and frame. They are personal: keep only digests."""
    parts: frozenset[Part] = frozenset({"magnitude"})
    """Those that its planes have. Real parts are a field map if the sidecar's ``Units`` are Hz."""

    @property
    def label(self) -> str:
        """What messages call it."""
        return "a series with no number" if self.number is None else f"series {self.number}"

    @property
    def examination(self) -> Mapping[str, str]:
        """The identifiers that tell its examination. Siemens' frame of reference changes within one."""
        return {"study": self.identifiers["study"]} if "study" in self.identifiers else self.identifiers


@dataclass(frozen=True, slots=True, eq=False)
class StoredSeries:
    """A series on disk."""

    series: Series
    planes: Callable[[], Iterator[Plane]]
    """Reads the planes in order of volume, holding few at a time."""


def series_key(*facts: object) -> str:
    """Return a `Series.key` from what sets a series apart."""
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
