"""Philips' PAR/REC: a text that describes each slice, and a file of their pixels."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.eulerangles import euler2mat
from nibabel.parrec import parse_PAR_header

from rtcorr.formats.images.planes import ForeignFileError, Part, Series, UnfinishedFileError, series_key
from rtcorr.formats.images.stored import Picture, StoredPlane, echo_times_s, in_order, plane_affine, stacked
from rtcorr.formats.text import read_text
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits

warnings.filterwarnings("ignore", module=r"nibabel\.parrec")

_PAR_BYTES = 64 * limits.MIB
_FIELD_MAP = 18
# 16 and 17 are what the real-time export writes.
_PARTS: dict[int, Part] = {
    0: "magnitude", 1: "real", 2: "imaginary", 3: "phase", 16: "magnitude", 17: "phase", _FIELD_MAP: "real",
}  # fmt: skip
# In LPS, before angulation: along a row, down a column, and their cross product.
_AXES = {
    1: [[1, 0, 0], [0, 1, 0], [0, 0, 1]],  # transverse
    2: [[0, 1, 0], [0, 0, -1], [-1, 0, 0]],  # sagittal
    3: [[1, 0, 0], [0, 0, -1], [0, 1, 0]],  # coronal
}
_AP_FH_RL_TO_LPS = [2, 0, 1]


def partner(path: Path, suffix: str) -> Path | None:
    """Return the other file of a pair, whose suffix may be in either case."""
    return next(filter(Path.is_file, (path.with_suffix(suffix), path.with_suffix(suffix.upper()))), None)


def read_par(path: Path) -> tuple[Series, list[StoredPlane], str]:
    """Return a PAR's series, its planes, and a digest that only copies of the file share."""
    limits.check("has a size in bytes that", path.stat().st_size, _PAR_BYTES)
    text = read_text(path)
    general, images = _parse(text)
    columns, rows = map(int, images["recon resolution"][0])
    bits = int(images["image pixel size"][0])
    limits.check("has a matrix that", max(rows, columns), limits.MATRIX)
    if bits not in (8, 16) or min(rows, columns) < 1 or np.ptp(images["recon resolution"], axis=0).any():
        raise InputError("lists images of several or impossible sizes; export it again")
    size, indices = rows * columns * bits // 8, images["index in REC file"]
    rec = partner(path, ".rec")
    if rec is None or indices.min() < 0 or rec.stat().st_size < (int(indices.max()) + 1) * size:
        raise UnfinishedFileError("has no whole REC file beside it; copy that too, once it is written")
    if not set(images["image_type_mr"]) <= _PARTS.keys():
        raise ForeignFileError("holds computed images, such as ADC maps; give the scan's own images")

    # The real-time export writes each volume as a scan of its own, numbered only by its name.
    dump = re.search(r"Dataset name: *Dump-(\d{1,9})\s", text)
    # Its times are in seconds, whatever their labels say.
    to_s = 1.0 if dump and images["echo_time"].max() < 0.5 else 1e-3
    steps_mm, centres_mm = _geometry(general, images)
    corners_mm = centres_mm - steps_mm[:, :2] @ (columns - 1, rows - 1) / 2
    divisors, planes = _divisors(images, is_dump=bool(dump)), []
    for image, corner_mm, divisor in zip(images, corners_mm, divisors, strict=True):
        plane = StoredPlane(
            picture=Picture(rec, int(image["index in REC file"]) * size, f"<u{bits // 8}", (rows, columns)),
            slope=float(image["rescale slope"] / divisor),
            intercept=float(image["rescale intercept"] / divisor),
            affine=plane_affine(steps_mm, corner_mm, rows),
            slice=0,
            volume=int(dump[1]) if dump else max(int(image["dynamic scan number"]) - 1, 0),
            echo=max(int(image["echo number"]) - 1, 0),
            part=_PARTS[int(image["image_type_mr"])],
            echo_time_s=round(to_s * float(image["echo_time"]), 9) or None,
        )
        planes.append(plane)
    planes = in_order(stacked(planes))
    slices = 1 + max(plane.slice for plane in planes)
    if slices != general["max_slices"]:
        raise InputError("lists other slices than it announces; export it again")

    identifiers = {
        "name": general.get("patient_name"),
        "date": general.get("exam_date", "")[:10].replace(".", "-"),
    }
    scan = [general.get(key) for key in ("patient_name", "exam_date", "protocol_name", "acq_nr", "recon_nr")]
    if dump:  # Its acquisition number counts volumes, and the rest is blank. Each run has a folder.
        scan, general["acq_nr"] = [str(path.absolute().parent), slices], None
        general["tech"] = general.get("tech") or "FEEPI"  # The export is that of functional runs.
    series = Series(
        key=series_key(scan, rows, columns),
        number=general.get("acq_nr"),
        name=general.get("protocol_name", ""),
        matrix=(columns, rows),
        slices=slices,
        volumes=None if dump else general.get("max_dynamics"),
        echo_times_s=echo_times_s(planes),
        sidecar=_sidecar(general, images, planes[0], to_s),
        identifiers={name: value for name, value in identifiers.items() if value},
        parts=frozenset(plane.part for plane in planes),
    )
    return series, planes, series_key(text)


def _parse(text: str) -> tuple[dict[str, Any], Array]:
    """Return the general information, and a record for each image."""
    opening = "# === DATA DESCRIPTION FILE"
    if not opening.startswith(text.lstrip().rstrip("\0")[: len(opening)]):
        raise ForeignFileError("is not Philips' PAR; export the images as DICOM or PAR/REC")
    if "END OF DATA DESCRIPTION FILE" not in text:
        raise UnfinishedFileError("is cut short, or still being written; copy it again if it stays so")
    try:
        general, images = parse_PAR_header(io.StringIO(text, newline=None))
    except Exception:  # nibabel raises many kinds, and may quote the file.
        raise InputError("is not a PAR of version 4 to 4.2 as Philips writes it; export it again") from None
    numbers = (images[name] for name in images.dtype.names if images[name].dtype.kind == "f")
    if not len(images) or not all(np.isfinite(values).all() for values in numbers):
        raise InputError("lists no valid images; export it again")
    return general, images


def _divisors(images: Array, *, is_dump: bool) -> Real:
    """Return what takes each image's displayed values to Philips' floating-point ones.

    Like dcm2niix, keep the displayed values where slices are scaled singly, provided that they compare.
    A real-time run's magnitudes always keep them, so that its scale cannot change from file to file.
    """
    divisors: Real = images["rescale slope"] * images["scale slope"]
    for kind in set(images["image_type_mr"]):
        own = images["image_type_mr"] == kind
        singly = np.ptp(images["rescale slope"][own]) > 0
        comparable = np.allclose(divisors[own], divisors[own][0], rtol=1e-3, atol=0)
        if _PARTS[kind] == "magnitude" if is_dump else singly and comparable:
            divisors[own] = 1
    return np.where(divisors == 0, 1.0, divisors)


def _geometry(general: dict[str, Any], images: Array) -> tuple[Real, Real]:
    """Return the steps that `plane_affine` takes, and each image's centre [image, LPS]."""
    angles_deg, centres_mm = images["image angulation"], images["image offcentre"]
    if np.ptp(angles_deg, axis=0).max() > 0.1 or np.ptp(images["slice orientation"]):
        raise InputError("has slices that are not parallel; give a scan with one stack of slices")
    angles_deg = angles_deg[0]
    # The stack's own figures have more digits, but the real-time export leaves them at 0.
    if np.any(general["angulation"]) or np.any(general["off_center"]):
        angles_deg, middle_mm = general["angulation"], general["off_center"]
        # Some versions list the images' centres as rl, ap, fh, against their own legend.
        orders = (centres_mm, centres_mm[:, [1, 2, 0]])
        centres_mm = min(orders, key=lambda mm: np.linalg.norm(mm.min(0) + mm.max(0) - 2 * middle_mm))
    x, y, z = np.deg2rad(angles_deg)[_AP_FH_RL_TO_LPS]
    first = images[0]
    sizes_mm = np.array([*first["pixel spacing"], first["slice thickness"] + first["slice gap"]])
    if sizes_mm.min() <= 0 or first["slice orientation"] not in _AXES:
        raise InputError("has no valid orientation or voxel size; export it again")
    axes = euler2mat(z=z, y=y, x=x) @ np.transpose(_AXES[first["slice orientation"]])
    centres_mm = centres_mm[:, _AP_FH_RL_TO_LPS]
    # Rounded centres zigzag about the stack's axis, so they are put back on it.
    middle_mm = (centres_mm.min(axis=0) + centres_mm.max(axis=0)) / 2
    return axes * sizes_mm, middle_mm + np.outer((centres_mm - middle_mm) @ axes[:, 2], axes[:, 2])


def _sidecar(general: dict[str, Any], images: Array, first: StoredPlane, to_s: float) -> dict[str, Any]:
    """A PAR has neither the field's strength nor the sign of the phase encoding."""
    is_epi = general.get("epi_factor", 0) > 1 or "EPI" in general.get("tech", "")
    position = "".join(word[0] for word in general.get("patient_position", "").split()).upper()
    ras_axis = {"R": 0, "L": 0, "A": 1, "P": 1, "F": 2, "H": 2}.get(general.get("prep_direction", "")[:1])
    maps = images[images["image_type_mr"] == _FIELD_MAP]
    values = {
        "Manufacturer": "Philips",
        "PatientPosition": position if position in ("HFS", "HFP", "FFS", "FFP") else None,
        "ProtocolName": general.get("protocol_name"),
        "SeriesNumber": general.get("acq_nr"),
        "ScanningSequence": "EP" if is_epi else None,
        "SliceThickness": float(images["slice thickness"][0]),
        "RepetitionTime": round(to_s * float(np.ravel(general.get("repetition_time", 0))[0]), 9),
        "EchoTime": first.echo_time_s,
        "FlipAngle": float(images["image_flip_angle"][0]),
        "PhaseEncodingAxis": None if ras_axis is None else "ij"[np.abs(first.affine[ras_axis, :2]).argmax()],
        "WaterFatShift": general.get("water_fat_shift"),
        "Units": "Hz" if len(maps) else None,
        "PhilipsRescaleIntercept": float(maps["rescale intercept"][0]) if len(maps) else None,
    }
    return {key: value for key, value in values.items() if value}
