"""Images as MRD readouts, so that they are sent, recorded, resumed and refined just as raw data are.

A slice is one readout of one coil whose samples are its pixels in C order, or several if it is large.
The header has the trajectory description ``rtcorr.images``. docs/wire.md lists its parameters.
"""

import math
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from rtcorr.formats.images.planes import Plane, Series
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import FLIP, centre_mm
from rtcorr.scan.protocol import IMAGES_DESCRIPTION
from rtcorr.scan.readout import LAST_IN_SLICE, Readout, make_head

_PIXELS_PER_READOUT = 1 << 15
_MOST_VOLUMES = 1 << 16
_LONGEST_READOUT_S = 0.5
_DIRECTION, _READOUT, _SPACING = "PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing"


def header_of(series: Series, affine: Real, **parameters: float) -> str:
    """Return the MRD header of a series, given a slice's affine. It names no subject if a UID will do."""
    sidecar, (columns, rows) = series.sidecar, series.matrix
    steps_mm = np.linalg.norm(affine[:3, :3], axis=0)
    kinds = str(sidecar.get("ScanningSequence") or "")
    parameters |= _phase_encoding(sidecar, series.matrix) | {"spinEcho": "SE" in kinds}
    epi = "EP" in kinds if kinds else bool(parameters.keys() & {"readoutTime_s", "echoSpacing_s"})
    space = {
        "matrixSize": {"x": columns, "y": rows, "z": 1},
        "fieldOfView_mm": {"x": columns * steps_mm[0], "y": rows * steps_mm[1], "z": steps_mm[2]},
    }
    counts = {"kspace_encoding_step_1": -(-columns * rows // _PIXELS_PER_READOUT), "slice": series.slices}
    counts |= {"repetition": series.volumes}
    ids, echoes_s = series.examination, [time_s for _, time_s in sorted(series.echo_times_s.items())]
    shim = sidecar.get("ShimSetting")
    tree = {
        "subjectInformation": {"patientName": ids.get("name"), "patientID": ids.get("subject")},
        "studyInformation": {
            "studyDate": ids.get("date"),
            "studyInstanceUID": ids.get("study"),
        },
        "measurementInformation": {
            "patientPosition": sidecar.get("PatientPosition"),
            "protocolName": series.name,
            "frameOfReferenceUID": ids.get("frame"),
        },
        "acquisitionSystemInformation": {
            "systemVendor": sidecar.get("Manufacturer"),
            "systemFieldStrength_T": _number(sidecar, "MagneticFieldStrength"),
        },
        "experimentalConditions": {
            "H1resonanceFrequency_Hz": round(_number(sidecar, "ImagingFrequency", 1e6) or 0)
        },
        "encoding": {
            "encodedSpace": space,
            "reconSpace": space,
            "encodingLimits": {
                name: {"minimum": 0, "maximum": n - 1, "center": 0} for name, n in counts.items() if n
            },
            "trajectory": "epi" if epi else "cartesian" if kinds else "other",
            "trajectoryDescription": {
                "identifier": IMAGES_DESCRIPTION,
                "userParameterDouble": [
                    {"name": name, "value": float(v)} for name, v in parameters.items() if v
                ],
            },
        },
        "sequenceParameters": {
            "TR": _number(sidecar, "RepetitionTime", 1e3),
            "TE": [1e3 * time_s for time_s in echoes_s],
            "flipAngle_deg": _number(sidecar, "FlipAngle"),
        },
        "userParameters": {"userParameterString": shim and {"name": "ShimSetting", "value": str(list(shim))}},
    }
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    _fill(root, tree)
    return tostring(root, "unicode")


def _fill(parent: Element, children: Mapping[str, Any]) -> None:
    for tag, values in children.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, dict):
                _fill(SubElement(parent, tag), value)
            elif value is not None:
                SubElement(parent, tag).text = printable(value, 2000)


def _number(sidecar: Mapping[str, Any], key: str, factor: float = 1.0) -> float | None:
    try:
        if (value := sidecar.get(key)) is None or math.isfinite(value := factor * float(value)):
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"the images' {key} is '{printable(sidecar[key], 40)}'; it must be a number")


def _phase_encoding(sidecar: Mapping[str, Any], matrix: tuple[int, int]) -> dict[str, float]:
    """Return what the sidecar gives of an EPI's direction (±1 for i, ±2 for j), and of its times."""
    found = {}
    if text := str(sidecar.get(_DIRECTION) or "").strip().lower().replace("−", "-"):
        if text not in ("i", "j", "i-", "j-"):
            raise InputError(
                f"the images' {_DIRECTION} is '{printable(text, 30)}'; it must be i, j, i- or j-"
            )
        found["phaseEncoding"] = (1.0 + (text[0] == "j")) * (-1 if "-" in text else 1)
    for key, name, lines in ((_READOUT, "readoutTime_s", 1), (_SPACING, "echoSpacing_s", min(matrix))):
        if (time_s := _number(sidecar, key)) is not None:
            if not 0 < time_s * lines < _LONGEST_READOUT_S:
                raise InputError(f"the images' {key} is {time_s:g}; give it in seconds")
            found[name] = time_s
    return found | {"lines": _number(sidecar, "ReconMatrixPE") or 0}


class Encoder:
    """Turns the planes of one series into readouts."""

    def __init__(self) -> None:
        self._poses: dict[bytes, bytes] = {}

    def __call__(self, plane: Plane, pixels: Array) -> list[Readout]:
        """Return the readouts of a plane, with these `pixels` in place of its own."""
        if plane.volume >= _MOST_VOLUMES:
            raise InputError(f"the series has over {_MOST_VOLUMES} volumes; split it")
        if (key := plane.affine.tobytes()) not in self._poses:
            self._poses[key] = _pose(plane.affine, pixels.shape)
        floats, readouts = np.ascontiguousarray(pixels, np.complex64).ravel().view(np.float32), []
        for step, start in enumerate(range(0, floats.size, 2 * _PIXELS_PER_READOUT)):
            piece = floats[start : start + 2 * _PIXELS_PER_READOUT]
            flags = LAST_IN_SLICE * (start + piece.size == floats.size)
            head = make_head(
                flags, piece.size // 2, self._poses[key], step, plane.slice, plane.echo, plane.volume
            )
            readouts.append(Readout.from_parts(head, floats[:0], piece))
        return readouts


def _pose(affine: Real, matrix: tuple[int, ...]) -> bytes:
    """The slice direction is the plane's normal, so that a sheared stack keeps its shear in its positions."""
    read, phase, step = (FLIP @ affine)[:3, :3].T
    normal = np.cross(read, phase)
    axes = np.array([read, phase, normal * (np.sign(normal @ step) or 1)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return np.array([centre_mm(affine, (matrix[0], matrix[1])), *axes], np.float32).tobytes()
