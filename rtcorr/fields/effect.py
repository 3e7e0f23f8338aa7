"""How a field reaches the commands: its options, its input files, and what it is told of each slice."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from rtcorr.fields.terms import Field, Terms
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.options import Options

if TYPE_CHECKING:
    from rtcorr.scan.geometry import Warn
    from rtcorr.scan.protocol import Protocol
    from rtcorr.scan.readout import Readout
    from rtcorr.trajectories.trajectory import Trajectory


@dataclass(frozen=True, slots=True, eq=False)
class SliceInfo:
    """What effects and stages know of one slice and echo."""

    protocol: "Protocol"
    trajectory: "Trajectory"
    readout: "Readout"
    """One of the slice's, without its samples."""
    affine: Real
    """From pixels to RAS millimetres."""
    position_m: Real
    """Of the slice's centre, in LPS from isocentre."""
    directions: Real
    """Read, phase and slice, as rows, in LPS."""
    files: Mapping[str, Any]
    """The contents of the input files, by the options that name them."""
    field_hz: Real | None
    """The static map, shape (x, y)."""
    gradient_hz_per_m: Callable[[], Real]
    """Returns the static map's slope along the slice's normal, if there is a map."""
    warn: "Warn"
    terms: Terms = Terms()  # noqa: RUF009
    """Those of all effects. Stages get them; the effects themselves do not."""


class Effect(Options):
    """Its fields become flags and config keys, and are stored with each recording."""

    TOPIC = "Further fields"
    FILES: ClassVar[Mapping[str, str]] = {}
    """For each option that names a file: the name of its copy in a recording, such as ``profile.npy``."""

    @property
    def on(self) -> bool:
        """Whether the options ask for it."""
        raise NotImplementedError

    def fields(self, where: SliceInfo) -> list[Field]:
        """Return its fields on a slice. It is called on any thread, once per plan."""
        raise NotImplementedError
