"""What a run's header says."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rtcorr.runtime.arrays import Matrix

EPI_DESCRIPTION, SPIRAL_DESCRIPTION = "ConventionalEPI", "HargreavesVDS2000"

IMAGES_DESCRIPTION = "rtcorr.images"
"""Of a run whose readouts hold finished images; see `rtcorr.formats.images.as_readouts`."""

SEQUENCE_DESCRIPTION = "rtcorr.pulseq"
"""Of a run whose header and readouts are as its sequence describes them; see `rtcorr.formats.pulseq`."""

GAMMA_HZ_PER_T = 42.577478e6
"""The proton's."""
LONGEST_PAUSE_S = 2 * 3600
"""Between two scans of one examination."""


@dataclass(frozen=True, slots=True)
class Counter:
    """The range that the header declares for one of the readouts' counters."""

    minimum: int
    maximum: int
    centre: int | None = None

    @property
    def count(self) -> int:
        return self.maximum - self.minimum + 1


@dataclass(frozen=True, slots=True)
class Space:
    """A slice's grid."""

    matrix: Matrix
    fov_m: tuple[float, float]
    thickness_m: float


@dataclass(frozen=True, slots=True)
class Protocol:
    """The facts that reconstruction needs, in SI units. None stands for what the header leaves out."""

    encoded: Space
    recon: Space
    trajectory: str = "other"
    """MRD's trajectory type."""
    name: str = ""
    description: str = ""
    """The identifier of the trajectory's description, such as ``ConventionalEPI``."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    """The description's numbers, in its own units."""
    counters: Mapping[str, Counter] = field(default_factory=dict)
    """By MRD's names: ``kspace_encoding_step_1``, ``slice`` and so on."""
    repetition_time_s: float | None = None
    echo_times_s: tuple[float, ...] = ()
    echo_spacing_s: float | None = None
    echo_train_length: int = 0
    """0 if the header gives none."""
    frequency_hz: float | None = None
    """The scanner's centre frequency."""
    field_strength_t: float | None = None
    patient_position: str = ""
    """DICOM's code, such as ``HFS``."""
    acceleration: int = 1
    multiband: int = 1
    bits_stored: int = 12
    """The depth of integer images that the scanner expects."""
    examination: Mapping[str, str] = field(default_factory=dict)
    """Digests of the header's identifiers of subject, study and frame of reference."""
    vendor: str = ""
    """In capitals."""
    measurement: str = ""
    """The ID by which other scans may name this one."""
    noise_measurement: str = ""
    """The ID of the separate noise measurement that belongs to this scan."""
    table_mm: tuple[float, float, float] | None = None
    """The header's ``relativeTablePosition``: x, y and z."""
    shim: tuple[float, ...] | None = None
    """The user parameter ``ShimSetting``, in the vendor's own units: x, y and z, then any higher orders."""
    flip_angle_deg: float | None = None
    model: str = ""
    """The scanner's."""
    others: tuple["Protocol", ...] = ()
    """Of the header's further encodings, in which a calibration may lie."""

    @property
    def epi(self) -> bool:
        """Whether it says that it is one. Siemens' converter may do so in the description alone."""
        return self.trajectory == "epi" or self.description == EPI_DESCRIPTION

    @property
    def images(self) -> bool:
        """Whether the readouts hold the pixels of finished images, and not samples."""
        return self.description == IMAGES_DESCRIPTION

    @property
    def sequenced(self) -> bool:
        """Whether the readouts have their k and times from a Pulseq sequence."""
        return self.description == SEQUENCE_DESCRIPTION

    @property
    def magnitudes(self) -> bool:
        """Whether they hold images without a phase."""
        return self.images and not self.parameters.get("complex")

    @property
    def lines_in_trains(self) -> bool:
        """Whether its echo trains are longer than its echoes can explain, as in an EPI or a TSE."""
        return self.echo_train_length > (self.declared("contrast") or 1)

    @property
    def siemens(self) -> bool:
        return self.vendor.startswith("SIEMENS")

    @property
    def adjustment(self) -> bool:
        """Whether it is the scan by which a Siemens scanner measures its coils' noise and shading."""
        return self.name in ("AdjCoilSens", "AdjQuietCoilSens")

    def declared(self, counter: str) -> int | None:
        """Return how many values the header declares for a counter."""
        return self.counters[counter].count if counter in self.counters else None

    def first(self, counter: str) -> int:
        """Return the first value that the header declares for a counter."""
        return self.counters[counter].minimum if counter in self.counters else 0


def continues(earlier: Mapping[str, str], later: Mapping[str, str], gap_s: float) -> bool:
    """Return whether a scan belongs to the examination of one that began `gap_s` before it.

    Where their identifiers cannot tell, a long pause does.
    """
    same = same_examination(earlier, later)
    return gap_s <= LONGEST_PAUSE_S if same is None else same


def same_examination(one: Mapping[str, str], other: Mapping[str, str]) -> bool | None:
    """Return whether two sets of identifiers agree, or None if they have none in common."""
    shared = one.keys() & other.keys()
    return all(one[name] == other[name] for name in shared) if shared else None
