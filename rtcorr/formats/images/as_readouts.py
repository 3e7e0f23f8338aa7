"""Images as MRD readouts, so that they are sent, recorded, resumed and refined just as raw data are.

A slice is one readout of one coil whose samples are its pixels in C order, or several if it is large.
The header has the trajectory description ``rtcorr.images``. docs/wire.md lists its parameters.
"""

from pathlib import Path

import numpy as np

from rtcorr.formats.epi_keys import DIRECTION, read_phase_encoding, read_slice_times_s
from rtcorr.formats.images.planes import Plane, Series
from rtcorr.formats.mrd_xml import counter_tree, elements, header_xml, parameter_trees, space_tree
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import FLIP, centre_mm
from rtcorr.scan.protocol import IMAGES_DESCRIPTION
from rtcorr.scan.readout import LAST_IN_SLICE, TICK_S, Readout, make_head

_PIXELS_PER_READOUT = 1 << 15
_MOST_VOLUMES = 1 << 16


def header_of(series: Series, affine: Real, **parameters: float) -> str:
    """Return the MRD header of a series, given a slice's affine. It names no subject if a UID will do."""
    sidecar, keys, (columns, rows) = series.sidecar, _keys(series), series.matrix
    steps_mm = np.linalg.norm(affine[:3, :3], axis=0)
    kinds = str(sidecar.get("ScanningSequence") or "")
    parameters |= _phase_encoding(keys, series.matrix) | {"spinEcho": "SE" in kinds}
    epi = "EP" in kinds if kinds else bool(parameters["readoutTime_s"] or parameters["echoSpacing_s"])
    space = space_tree((columns, rows, 1), steps_mm * (columns, rows, 1))
    counts = {"kspace_encoding_step_1": -(-columns * rows // _PIXELS_PER_READOUT), "slice": series.slices}
    counts |= {"repetition": series.volumes}
    ids, echoes_s = series.examination, [time_s for _, time_s in sorted(series.echo_times_s.items())]
    shim = keys.numbers("ShimSetting")
    tree = {
        "subjectInformation": {"patientName": ids.get("name"), "patientID": ids.get("subject")},
        "studyInformation": {"studyDate": ids.get("date"), "studyInstanceUID": ids.get("study")},
        "measurementInformation": {
            "patientPosition": sidecar.get("PatientPosition"),
            "protocolName": series.name,
            "frameOfReferenceUID": ids.get("frame"),
        },
        "acquisitionSystemInformation": {
            "systemVendor": sidecar.get("Manufacturer"),
            "systemFieldStrength_T": _number(keys, "MagneticFieldStrength"),
        },
        "experimentalConditions": {
            "H1resonanceFrequency_Hz": round(_number(keys, "ImagingFrequency", 1e6) or 0)
        },
        "encoding": {
            "encodedSpace": space,
            "reconSpace": space,
            "encodingLimits": {name: counter_tree(n) for name, n in counts.items() if n},
            "trajectory": "epi" if epi else "cartesian" if kinds else "other",
            "trajectoryDescription": {
                "identifier": IMAGES_DESCRIPTION,
                "userParameterDouble": parameter_trees({n: float(v) for n, v in parameters.items() if v}),
            },
        },
        "sequenceParameters": {
            "TR": _number(keys, "RepetitionTime", 1e3),
            "TE": [1e3 * time_s for time_s in echoes_s],
            "flipAngle_deg": _number(keys, "FlipAngle"),
        },
        "userParameters": {"userParameterString": shim and {"name": "ShimSetting", "value": str(list(shim))}},
    }
    return header_xml(elements(tree))


def _keys(series: Series) -> Sidecar:
    """Return its BIDS keys. Messages name no file, since that may be named after the patient."""
    keys = Sidecar(Path("images"), values=series.sidecar)
    keys.path = Path("the images' header")
    return keys


def _number(keys: Sidecar, key: str, factor: float = 1.0) -> float | None:
    return None if (value := keys.number(key)) is None else factor * value


def _phase_encoding(keys: Sidecar, matrix: tuple[int, int]) -> dict[str, float]:
    """Return the header's parameters for an EPI's direction and times."""
    stated = read_phase_encoding(keys, matrix)
    if abs(stated.direction) > 2:
        raise InputError(f"the images' {DIRECTION} is along k; give them with their slices along k")
    return {
        "phaseEncoding": stated.direction,
        "readoutTime_s": stated.readout_s,
        "echoSpacing_s": stated.spacing_s,
        "lines": stated.lines,
    }


class Encoder:
    """Turns the planes of one series into readouts. They have time stamps if `series` has slice timing."""

    def __init__(self, series: Series | None = None) -> None:
        self._poses: dict[bytes, bytes] = {}
        self._slice_times_s = read_slice_times_s(_keys(series), series.slices) if series else ()
        self._period_s = float(series.sidecar["RepetitionTime"]) if series and self._slice_times_s else 0.0

    def __call__(self, plane: Plane, pixels: Array) -> list[Readout]:
        """Return the readouts of a plane, with these `pixels` in place of its own."""
        if plane.volume >= _MOST_VOLUMES:
            raise InputError(f"the series has over {_MOST_VOLUMES} volumes; split it")
        if (key := plane.affine.tobytes()) not in self._poses:
            self._poses[key] = _pose(plane.affine, pixels.shape)
        floats, readouts = np.ascontiguousarray(pixels, np.complex64).ravel().view(np.float32), []
        time_s = plane.volume * self._period_s + self._slice_times_s[plane.slice] if self._period_s else 0
        stamp = round(time_s / TICK_S) % 2**32
        for step, start in enumerate(range(0, floats.size, 2 * _PIXELS_PER_READOUT)):
            piece = floats[start : start + 2 * _PIXELS_PER_READOUT]
            flags = LAST_IN_SLICE * (start + piece.size == floats.size)
            head = make_head(
                flags, piece.size // 2, self._poses[key], step, plane.slice, plane.echo, plane.volume, stamp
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
