"""A recorded run's folder. docs/recordings.md gives the layout."""

import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from rtcorr.formats import journal
from rtcorr.formats.atomic import sync, write_whole
from rtcorr.formats.journal import Journal
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_stream import StreamScan
from rtcorr.runtime.errors import InputError, as_input_error
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import HEAD_BYTES, Batch, Bytes, Readout, Span
from rtcorr.scan.roles import role_of

VERSION = 1

DESCRIPTION = "run.json"
HEADER = "header.xml"
RAW = "raw.journal"
IMAGES = "images.journal"
FIELDMAP = "fieldmap.npz"
TRAJECTORY = "trajectory.npy"
SEQUENCE = "sequence.seq"
REFERENCE = "reference.nii"
"""What the run was realigned to, if not to itself."""
OWN_REFERENCE = "own-reference.nii"
"""The volume of a run that was realigned to itself, for the later runs of its examination."""
NOISE = "noise.mrd"
ENDING = "end.json"

SPIRAL_JACOBIAN = "spiral_jacobian"
"""A key of the description. In a run without it, the ``jacobian`` setting was for an EPI alone."""


def create(folder: Path, draft: Path, description: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    """Make a run's folder with empty journals. It is built at `draft`, so that it appears whole."""
    description = {**description, SPIRAL_JACOBIAN: True}
    contents = {DESCRIPTION: _encode(description), RAW: journal.PREAMBLE, IMAGES: journal.PREAMBLE, **files}
    draft.mkdir(mode=0o750, parents=True, exist_ok=True)
    for name, content in contents.items():
        (draft / name).write_bytes(content)
        sync(draft / name)
    sync(draft)
    draft.rename(folder)
    sync(folder.parent)


def write_ending(folder: Path, ending: Mapping[str, Any]) -> None:
    """Mark a run as over."""
    write_whole(folder / ENDING, _encode(ending))


def _encode(values: Mapping[str, Any]) -> bytes:
    return json.dumps({"version": VERSION, **values}, indent=2).encode() + b"\n"


def _decode(path: Path, *needed: str) -> dict[str, Any]:
    with as_input_error(f"{path} is damaged", "restore it from a copy", ValueError, KeyError, TypeError):
        values: dict[str, Any] = json.loads(path.read_bytes())
        if values["version"] > VERSION:
            raise InputError(f"{path} was written by a later rtcorr; upgrade rtcorr")
        for name in needed:
            values[name]
    return values


class Recording:
    """A run's folder, finished or not."""

    def __init__(self, folder: Path) -> None:
        if not (folder / DESCRIPTION).is_file():
            raise InputError(
                f"{folder} is not a recorded run; give one of the folders in the service's runs/"
            )
        self.folder = folder
        self.description = _decode(folder / DESCRIPTION, "settings", "started_s", "warnings")
        if isinstance(settings := self.description["settings"], dict):
            settings.setdefault("sensitivities", "walsh")  # A run that names none had no other.
        self.ending = None
        """How the run ended, unless it is still on or was cut off."""
        if (folder / ENDING).exists():
            self.ending = _decode(folder / ENDING, "error", "messages", "readouts", "raw_bytes")
        self.xml = (folder / HEADER).read_bytes().decode(errors="replace")
        self.progress = 0.0

    @cached_property
    def protocol(self) -> Protocol:
        return parse_header(self.xml)

    @property
    def started_s(self) -> float:
        """The Unix time at which it began. Its ID gives only whole seconds."""
        return float(self.description["started_s"])

    @property
    def imageless(self) -> bool:
        """Whether it ended with no image, and with no readouts that an error kept from giving any."""
        ending = self.ending
        return ending is not None and not (ending.get("slices") or (ending["error"] and ending["readouts"]))

    @property
    def role(self) -> str:
        """As it was at the run's end, or else at its start. If none is stored, the header decides."""
        stored = (self.ending or {}).get("role") or self.description.get("role")
        return str(stored or role_of(self.protocol))

    @cached_property
    def noise(self) -> list[Readout]:
        """The readouts of the separate noise measurement that the live run was whitened with."""
        path = self.folder / NOISE
        return [readout for block in StreamScan(path).blocks() for readout in block] if path.exists() else []

    def extent(self) -> tuple[int, int]:
        """Return how many readouts are recorded, and where they end in the journal."""
        if self.ending:
            return self.ending["readouts"], self.ending["raw_bytes"]
        with Journal(self.folder / RAW) as raw:
            extent = raw.extent()
        return extent.first_bytes // HEAD_BYTES, extent.end

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield the readouts, as they arrived."""
        if spans is None and self.noise:
            yield self.noise
        with Journal(self.folder / RAW) as raw:
            for start, end in [(journal.START, self.extent()[1])] if spans is None else spans:
                for record in raw.records(end, start):
                    start += journal.record_bytes(record.parts)
                    self.progress = start / end
                    yield Batch(*record.parts).unpack()

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        """Yield each record's headers."""
        with Journal(self.folder / RAW) as raw:
            yield from raw.first_parts(self.extent()[1])
