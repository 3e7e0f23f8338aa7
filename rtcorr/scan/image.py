"""What consumers get: corrected images, and news of the run that they belong to."""

from dataclasses import dataclass

from rtcorr.runtime.arrays import Array, Real


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Image:
    """One slice or one volume of one echo of one repetition."""

    data: Array
    """Shape (read, phase) or (read, phase, slice). Complex64, or float32 for a root-sum-of-squares;
    ``abs(image.data)`` is the magnitude either way. One scale holds for a whole run."""
    affine: Real
    """From voxel indices to RAS millimetres, as in NIfTI."""
    repetition: int
    """The scanner's counter, as are `slice` and `echo`."""
    slice: int | None
    """None for a volume, whose slices are in spatial order."""
    echo: int = 0
    """Derived images count from 1000: a spiral's inward half, 2000 its outward half, 3000 combined echoes."""
    run: str = ""
    """The run's ID, which is also the name of its recording."""
    method: str = "none"
    """As in `Plan.method`; for a volume whose slices differ, joined by ``+``."""
    levels: int | None = None
    expected_error: float = 0.0
    """Against the direct sum."""
    problem: str | None = None
    """Why the image is not whole, or a volume could not be realigned."""
    doubt: str | None = None
    """Why a whole image may be wrong: a spike, coils that have changed, or a correction left out."""
    drift_hz: float | None = None
    """The change of frequency since the run's start that was removed; for a volume, its slices' median."""
    line_phases_rad: tuple[float, ...] = ()
    """Of a slice: the phase that was removed from each line, by rising ky, or from each shot."""
    line_phase_rms_rad: float | None = None
    """Their RMS, on lines above the noise; for a volume, its slices' largest."""
    motion: tuple[float, ...] | None = None
    """Of a realigned volume: the head's shift from the reference along R, A and S in mm, then its turn about
    them in radians, as a rotation vector through the volume's middle."""
    framewise_displacement_mm: float | None = None
    """Power's, from the last volume that had `motion`."""
    dvars_percent: float | None = None
    """The RMS change in the head since that volume, in percent of the reference's mean."""
    time_stamp: int = 0
    """The scanner's, from the first readout."""
    received_s: float = 0.0
    """Unix time at which the last readout reached the service."""
    corrected_s: float = 0.0
    """Unix time at which the image was ready."""
    missed: int = 0
    """How many images this subscriber did not get, between the one before and this one."""

    @property
    def complete(self) -> bool:
        """Whether every readout arrived and was usable. Do not analyse an image that is not complete."""
        return self.problem is None


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    """A run's description. It comes before the run's images, and again whenever it changes."""

    id: str
    state: str = "running"
    """``running``, ``ended``, or ``interrupted`` if its sender is gone but may resume it."""
    name: str = ""
    """The protocol's name, as the scanner wrote it."""
    matrix: tuple[int, int] = (0, 0)
    slices: int | None = None
    """As the header declares, as does `repetitions`."""
    repetitions: int | None = None
    repetition_time_s: float | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None
    """Why images have stopped, or cannot be trusted."""
    missed: int = 0
    """Once it has ended: how many of its images this subscriber did not get."""
    role: str = "functional"
    """``functional``, ``mapping``, ``calibration`` or ``other``. The data may change it by the run's end."""
    examination: str = ""
    """The ID of the first run of its examination."""
    started_s: float = 0.0
    """Unix time at which its header reached the service."""
    map_source: str | None = None
    """Of its field map: ``file``, or the mapping scan's ID. A mapping scan that gave a map has its own."""
    map_s: float | None = None
    """Unix time at which that map was scanned, or its file written."""
    self_check: str | None = None
    """``passed`` or ``doubted``, once the first volume has been held against the map's magnitude."""
    realigned: bool = False
    """Whether its volumes are realigned. Its slices never are."""
