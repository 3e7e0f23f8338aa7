"""BIDS: labels for protocols, a data set's own files, and what a sidecar says of a scan."""

import json
import re
import tomllib
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rtcorr.formats.atomic import write_whole
from rtcorr.formats.text import read_text
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError, as_input_error, printable
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import GAMMA_HZ_PER_T, Protocol
from rtcorr.scan.readout import TICK_S

BIDS_VERSION = "1.10.0"
FLAGS = {"sub": "--subject", "ses": "--session", "task": "--task", "run": "--run"}
"""The entities that a user gives, each with its flag."""

_LABEL = "[0-9a-zA-Z]{1,40}"

# Those that a protocol may have, in the order of a file's name.
_ENTITIES = ("task", "acq", "ce", "rec", "dir")
_MANUFACTURERS = {"SIEMENS": "Siemens", "PHILIPS": "Philips", "GE": "GE"}
_RAW_README = """Functional images that rtcorr reconstructed from raw data. For research, not for diagnosis.

Where a sidecar's B0Corrected is true, the distortion by the static field is already corrected.
Do not correct it again: give those runs no field map, and leave out fMRIPrep's --use-syn-sdc.
"""
_DERIVATIVE_README = """Images that rtcorr reconstructed from raw data, and corrected for the static field.
Each sidecar says how, and each run has an HTML report in this folder.
For research, not for diagnosis.
"""
_READMES = {"raw": _RAW_README, "derivative": _DERIVATIVE_README}


class Labels:
    """Each protocol's entities, from a TOML file of lines such as ``"ep2d_bold*" = "task-rest_acq-mb4"``."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._entities = path, dict[str, str]()
        remedy = 'write lines like "bold*" = "task-rest"'
        with as_input_error(f"{path} is not valid TOML", remedy, tomllib.TOMLDecodeError, RecursionError):
            table = tomllib.loads(read_text(path)) if path else {}
        for pattern, value in table.items():
            if not isinstance(value, str) or (entities := _entities(value.strip())) is None:
                raise InputError(
                    f'{path} has no labels for {printable(pattern, 60)}; write a line like "bold 2.5mm" = '
                    '"task-rest_acq-fast", with a task and any acq, ce, rec and dir, in letters and digits'
                )
            self._entities[pattern] = entities

    def of(self, protocol: str) -> str:
        """Return a protocol's entities, which are empty if it is to be left out.

        Its own line leads, and then the first pattern that fits. With no file they come from its name.
        """
        if self._path is None:
            named = dict(re.findall(rf"(?:^|_)({'|'.join(_ENTITIES)})-({_LABEL})", protocol))
            named.setdefault("task", re.sub("[^0-9a-zA-Z]", "", protocol)[:40] or "unnamed")
            return _joined(named)
        fitting = (key for key in self._entities if fnmatchcase(protocol.lower(), key.strip().lower()))
        if (key := protocol if protocol in self._entities else next(fitting, None)) is None:
            raise InputError(
                f'{self._path} has no line for the protocol "{printable(protocol)}"; add one, with '
                '"task-NAME" or with "" to leave its runs out'
            )
        return self._entities[key]


def _entities(text: str) -> str | None:
    """Return entities in BIDS's order, or None if they are not valid. A bare label is a task's."""
    parts = (text if "-" in text else f"task-{text}").split("_")
    found = [re.fullmatch(f"({'|'.join(_ENTITIES)})-({_LABEL})", part) for part in parts]
    named = {match[1]: match[2] for match in found if match}
    if len(named) == len(parts) and "task" in named:
        return _joined(named)
    return None if text else ""


def _joined(named: dict[str, str]) -> str:
    return "_".join(f"{key}-{named[key]}" for key in _ENTITIES if key in named)


def entity(key: str, label: str) -> str:
    """Return one of the `FLAGS` with its label, such as ``sub-01``. The label may have that form already."""
    form, kind = ("[0-9]{1,9}", "digits") if key == "run" else (_LABEL, "letters and digits")
    if not re.fullmatch(form, bare := label.removeprefix(f"{key}-")):
        raise InputError(f"{FLAGS[key]} is '{printable(label, 60)}', but BIDS allows only {kind}")
    return f"{key}-{bare}"


def describe_dataset(root: Path, kind: Literal["raw", "derivative"], version: str, remedy: str) -> None:
    """Make `root` a data set of this kind, unless it is one. What the user has edited is left alone.

    `remedy` is for a data set of the other kind.
    """
    root.mkdir(mode=0o750 if kind == "raw" else 0o777, parents=True, exist_ok=True)
    if (path := root / "dataset_description.json").exists():
        try:
            fits = json.loads(read_text(path)).get("DatasetType", "raw") == kind
        except (ValueError, AttributeError):
            fits = False
        if not fits:
            raise InputError(f"{root} is not a {kind} dataset, by its {path.name}; {remedy}")
    description = {
        "Name": "Field-corrected fMRI",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": kind,
        "GeneratedBy": [{"Name": "rtcorr", "Version": version}],
    }
    for name, text in ((path.name, json.dumps(description, indent=2) + "\n"), ("README", _READMES[kind])):
        if not any(root.glob(f"{name}*")):  # BIDS allows one README, whatever its suffix.
            write_whole(root / name, text)


def scanner_facts(protocol: Protocol) -> dict[str, Any]:
    """Return what the header gives of scanner and sequence. It says nothing of the subject."""
    vendor = re.split(r"[\W_]", protocol.vendor)[0]
    facts = {
        "Manufacturer": _MANUFACTURERS.get(vendor, protocol.vendor),
        "ManufacturersModelName": protocol.model,
        "MagneticFieldStrength": protocol.field_strength_t
        or round((protocol.frequency_hz or 0) / GAMMA_HZ_PER_T, 4),
        "ProtocolName": protocol.name,
        "MRAcquisitionType": "2D",
        "FlipAngle": protocol.flip_angle_deg,
        "SliceThickness": round(1e3 * protocol.recon.thickness_m, 6),
        "ParallelReductionFactorInPlane": protocol.acceleration if protocol.acceleration > 1 else None,
        "MultibandAccelerationFactor": protocol.multiband if protocol.multiband > 1 else None,
    }
    return {key: value for key, value in facts.items() if value}


def phase_encoding(axis: int, voxels_per_hz: float, lines: int, *, corrected: bool) -> dict[str, Any]:
    """Return an EPI's keys, given its phase axis, how far a field moves it up that axis, and its size there.

    A corrected image has no such shift, so it gets no readout time with which another program could apply
    a map again.
    """
    if not voxels_per_hz:
        return {}
    facts: dict[str, Any] = {"PhaseEncodingDirection": "ij"[axis] + ("" if voxels_per_hz > 0 else "-")}
    if not corrected:
        spacing_s = abs(voxels_per_hz) / lines
        facts["EffectiveEchoSpacing"] = round(spacing_s, 9)
        facts["TotalReadoutTime"] = round(spacing_s * (lines - 1), 9)
    return facts


def timing(stamps_s: Real, stamped_s: float | None, period_s: float | None, warn: Warn) -> dict[str, Any]:
    """Return BIDS's timing, from each slice's first time stamp and the time per volume by stamps and by TR.

    MRD leaves the stamps' unit open, so they count only if they agree with TR.
    """
    if not period_s:
        return {}
    facts: dict[str, Any] = {"RepetitionTime": period_s}
    offsets_s = stamps_s - stamps_s.min()
    if stamped_s and abs(stamped_s - period_s) > 0.01 * period_s + TICK_S:
        warn(
            f"the time stamps give {stamped_s:g} s per volume, and TR is {period_s:g} s, "
            "so slice timing is left out; if TR is not the time per volume, give --repetition-time"
        )
    elif stamped_s and offsets_s.max() < period_s and (offsets_s.any() or offsets_s.size == 1):
        facts |= {"SliceTiming": np.round(offsets_s, 4).tolist(), "SliceEncodingDirection": "k"}
    return facts
