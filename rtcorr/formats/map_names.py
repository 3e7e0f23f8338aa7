"""What the name of a field map's file says, under BIDS's and dcm2niix's conventions."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rtcorr.formats.nifti import SUFFIXES, stem

Part = Literal["map", "difference", "phase", "real", "imaginary", "magnitude"]
"""What an image holds: a finished map, a phase difference, or a part of a complex image.

A "phase" may be one echo's or a difference, since dcm2niix names both alike.
"""

_PARTS: dict[str, Part] = {
    "fieldmap": "map", "fieldmaphz": "map",
    "phasediff": "difference",
    "phase": "phase", "ph": "phase", "phmag": "phase",
    "real": "real",
    "imaginary": "imaginary", "imag": "imaginary",
    "magnitude": "magnitude", "mag": "magnitude",
}  # fmt: skip

# sub-01_phasediff, sub-01_magnitude2
_BIDS_SUFFIX = re.compile(
    r"(?P<scan>.*?)_?(?P<part>fieldmap|phasediff|phase|magnitude|(?<![a-z])(?:mag|imag|real|imaginary))"
    r"(?P<echo>\d)?",
    re.IGNORECASE,
)
# gre_e2_ph. Siemens XA may have no echo number, and dcm2niix then writes TE in ms: gre_e7.38_ph. A trigger
# delay may follow, and a letter that sets a scan apart from an earlier one of the same name.
_DCM2NIIX = re.compile(
    r"(?P<scan>.*?)(?:_e(?P<echo>\d+(?:\.\d+)?))?(?:(?:^|_)(?P<part>phMag|ph|real|imaginary|fieldmaphz))?"
    r"(?:_t\d+)?(?P<repeat>[a-z])?"
)
# BIDS's suffixes for images of other things, and a few common words for them.
_OTHER_IMAGE = re.compile(
    r"(?:^|_)(bold|boldref|sbref|epi|dwi|asl|m0scan|cbv|(?:T1|T2|PD|T2star)w?|FLAIR|angio|UNIT1|MP2?RAGE|MEGRE"
    r"|(?:T1|T2|T2star|R1|R2|R2star|PD|MTR|Chi|S0|M0|TB1|RB1|B1)map|TB1[A-Z]{3}|RB1COR|mask|dseg|probseg)$",
    re.IGNORECASE,
)
_MAP_WORD = re.compile(r"field|b0|fmap|(?<![a-z])(map|hz)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class MapName:
    """An image's name, taken apart."""

    path: Path
    scan: str
    """The name without part and echo, which all files of a scan share."""
    part: Part | None = None
    echo: float | None = None
    """The echo's number, from 1, or its time in ms. Either puts the echoes in order."""
    bare_magnitude: bool = False
    """Whether the convention leaves the magnitude's name without a part, as dcm2niix does."""

    @classmethod
    def of(cls, path: Path) -> "MapName":
        """Return what a file's name says."""
        name = stem(path)
        part = re.search(r"(?:^|_)part-(mag|phase|real|imag)(?=_|$)", name)
        echo = re.search(r"(?:^|_)echo-(\d+)(?=_|$)", name)
        if part or (echo and not _BIDS_SUFFIX.fullmatch(name)):
            scan = re.sub(r"(^|_)(part|echo)-[^_]+", "", name)
            return cls(path, scan, _PARTS[part[1]] if part else None, float(echo[1]) if echo else None, True)
        found = _DCM2NIIX.fullmatch(name)
        by_dcm2niix = bool(found and (found["part"] or found["echo"]))
        if found and by_dcm2niix:
            scan = found["scan"] + (found["repeat"] or "")
        elif found := _BIDS_SUFFIX.fullmatch(name):
            scan = found["scan"]
        else:
            return cls(path, name)
        number = float(found["echo"]) if found["echo"] else None
        return cls(path, scan, _PARTS.get((found["part"] or "").lower()), number, by_dcm2niix)

    @property
    def other_image(self) -> str | None:
        """The last word, if that names an image of something else, such as ``bold`` or ``T1w``."""
        found = _OTHER_IMAGE.search(stem(self.path))
        return found[1] if found and self.part is None else None

    @property
    def mentions_map(self) -> bool:
        """Whether any word, such as ``B0`` or ``field``, suggests a field map."""
        return bool(_MAP_WORD.search(stem(self.path)))

    def is_magnitude_of(self, other: "MapName") -> bool:
        """Return whether this is a name for the magnitude that belongs to a map or phase."""
        if self.path == other.path:
            return False
        if self.part == "magnitude":
            return self.scan in (other.scan, stem(other.path))
        # A protocol's own name may end like a part: B0_fieldmap is the magnitude of B0_fieldmap_fieldmaphz.
        same_scan = stem(self.path) == other.scan or (self.part is None and self.scan == other.scan)
        return same_scan and other.bare_magnitude and other.part not in (None, "magnitude")


def names_in(folder: Path) -> list[MapName]:
    """Return the names of a folder's NIfTI images, by echo. Hidden files, such as macOS's, are left out."""
    names = [
        MapName.of(path)
        for path in folder.iterdir()
        if path.name.lower().endswith(SUFFIXES) and not path.name.startswith(".") and path.is_file()
    ]
    return sorted(names, key=lambda name: (name.echo or 0, stem(name.path), name.path.suffix))


def find_maps(folder: Path) -> list[Path]:
    """Return one file of each field map in a folder.

    A session's folder may hold phase images of other scans. So the names that only a mapping scan has are
    tried first, then any phase, then real parts, and last any name that mentions a map.
    """
    everything = names_in(folder)
    names = [name for name in everything if not any(name.is_magnitude_of(other) for other in everything)]
    # Philips can export the phases from which it made its map.
    finished = {name.scan for name in names if name.part == "map" and name.bare_magnitude}
    phases = [name for name in names if name.part == "phase" and name.scan not in finished]
    candidates = (
        [name for name in names if name.part in ("map", "difference")]
        + [name for name in phases if (name.echo or 0) > 1 and "part-" not in name.path.name],
        phases,
        [name for name in names if name.part == "real"],
        [name for name in names if name.part is None and name.mentions_map and not name.other_image],
    )
    found: dict[object, Path] = {}
    for name in next(filter(None, candidates), []):
        by_echo = name.part in ("phase", "real")
        found.setdefault((name.scan, name.path.suffix) if by_echo else name.path, name.path)
    return sorted(found.values())
