"""BIDS keys from a DICOM image's tags, with the values that dcm2niix gives them."""

from typing import Any

from rtcorr.formats.images import ge, siemens
from rtcorr.formats.images.dicom_tags import Tags
from rtcorr.formats.images.planes import Part

PHILIPS_SCALE_SLOPE = 0x2005100E
_PHILIPS_WATER_FAT_SHIFT = 0x20011022
_XA_SCANNING_SEQUENCE, _XA_TABLE, _XA_FORWARD, _XA_SEQUENCE = 0x0021105A, 0x00211005, 0x0021111C, 0x00211177
_SIEMENS_PHASE_BANDWIDTHS = (0x00191028, 0x00211153)
_UIH_FORWARD = 0x00651058
_WATER_FAT_PPM = 3.4
_PARTS: dict[str, Part] = {
    "P": "phase", "PHASE": "phase", "PHASE MAP": "phase", "R": "real", "REAL": "real",
    "I": "imaginary", "IMAGINARY": "imaginary",
}  # fmt: skip
_IDENTIFIERS = {
    "subject": "PatientID", "name": "PatientName", "date": "StudyDate", "study_id": "StudyID",
    "study": "StudyInstanceUID", "frame": "FrameOfReferenceUID",
}  # fmt: skip


def identifiers(tags: Tags) -> dict[str, str]:
    """Return a `Series.identifiers`, with the date as MRD writes it."""
    found = {name: text for name, tag in _IDENTIFIERS.items() if (text := tags.text(tag))}
    if len(date := found.get("date", "")) == 8:
        found["date"] = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    return found


def _image_type(tags: Tags) -> list[str]:
    return tags.words("FrameType") or tags.words("ImageType")


def is_map(tags: Tags) -> bool:
    """Return whether an image is a field map in Hz that the scanner has made."""
    if tags.vendor == "GE":
        return ge.is_map(tags)
    words = " ".join(_image_type(tags) + tags.words("ImageType"))
    return "FIELD_MAP" in words or ("B0" in words and "MAP" in words)


def part_of(tags: Tags) -> Part:
    """Return what an image holds. A field map counts as real."""
    if is_map(tags):
        return "real"
    if tags.vendor == "GE" and 0 < (kind := tags.count(ge.IMAGE_TYPE, "h")) < 4:
        return _PARTS["PRI"[kind - 1]]
    words = tags.words("ComplexImageComponent") or _image_type(tags)[2:]
    return next((_PARTS[word] for word in words if word in _PARTS), "magnitude")


def echo_time_s(tags: Tags) -> float | None:
    """Return an image's echo time."""
    return _seconds(tags.number("EffectiveEchoTime", "d") or tags.number("EchoTime"))


def _seconds(milliseconds: float | None) -> float | None:
    return round(milliseconds / 1e3, 9) if milliseconds else None


def _megahertz(tags: Tags) -> float | None:
    stated = tags.number("ImagingFrequency") or tags.number("TransmitterFrequency", "d")
    return stated if stated and stated < 2000 else None  # Early United Imaging files give hertz.


def sidecar_of(tags: Tags, matrix: tuple[int, int]) -> dict[str, Any]:
    """Return the sidecar of the series that an image belongs to."""
    part, image_type = part_of(tags), tags.words("ImageType")
    is_epi = tags.text("EchoPlanarPulseSequence") == "YES"
    labels = [part.upper()] + ["FIELDMAPHZ"] * is_map(tags)
    values: dict[str, Any] = {
        "Manufacturer": tags.vendor,
        "MagneticFieldStrength": tags.number("MagneticFieldStrength"),
        "ImagingFrequency": _megahertz(tags),
        "PatientPosition": tags.text("PatientPosition"),
        "MRAcquisitionType": tags.text("MRAcquisitionType"),
        "ProtocolName": tags.text("ProtocolName") or tags.text("SeriesDescription"),
        "SeriesNumber": tags.count("SeriesNumber") or None,
        "ScanningSequence": tags.text("ScanningSequence") or ("EP" if is_epi else ""),
        "SequenceName": tags.text("SequenceName"),
        "PulseSequenceName": tags.text("PulseSequenceName"),
        "ImageType": image_type + [label for label in labels if label not in image_type],
        "SliceThickness": tags.number("SliceThickness"),
        "RepetitionTime": _seconds(tags.number("RepetitionTime")),
        "EchoTime": echo_time_s(tags),
        "FlipAngle": tags.number("FlipAngle"),
        "Units": "Hz" if is_map(tags) else None,
    }
    axis = {"ROW": "i", "COL": "j"}.get(tags.text("InPlanePhaseEncodingDirection")[:3])
    lines = matrix["ij".index(axis)] if axis else 0
    forward: float | None = None
    spacing_s: float | None = None
    match tags.vendor:
        case "Siemens":
            values |= _siemens_keys(tags, part)
            stated = siemens.csa_numbers(tags, "PhaseEncodingDirectionPositive") or tags.numbers(_XA_FORWARD)
            forward = stated[0] if stated else None
            bandwidths_hz = [hz for tag in _SIEMENS_PHASE_BANDWIDTHS for hz in tags.numbers(tag, "d")]
            bandwidths_hz += siemens.csa_numbers(tags, "BandwidthPerPixelPhaseEncode")
            if lines and (bandwidth_hz := next((hz for hz in bandwidths_hz if hz > 0), None)):
                spacing_s = 1 / (bandwidth_hz * lines)
        case "GE":
            forward, spacing_s = ge.encodes_forward(tags), ge.effective_echo_spacing_s(tags)
            values["ShimSetting"] = [shim for tag in ge.SHIMS for shim in tags.numbers(tag, "h")]
            if is_map(tags) and (first_s := echo_time_s(tags)) and (delay_s := ge.map_delay_s(tags)):
                values |= {"EchoTime": None, "EchoTime1": first_s, "EchoTime2": first_s + delay_s}
        case "Philips":
            values |= _philips_keys(tags)
        case "UIH":
            forward = {"0": True, "1": False}.get(tags.text(_UIH_FORWARD))
            if "EP" in values["ScanningSequence"]:  # Its duration is that of one slice's readout.
                values["TotalReadoutTime"] = _seconds(tags.number("AcquisitionDuration", "d"))
    # As in dcm2niix, the sign that a 3D scan states is not trusted.
    if axis and forward is not None and tags.text("MRAcquisitionType") != "3D":
        # j runs against the stored rows.
        values["PhaseEncodingDirection"] = axis if bool(forward) == (axis == "i") else axis + "-"
    else:
        values["PhaseEncodingAxis"] = axis
    if spacing_s and lines:
        values |= {"EffectiveEchoSpacing": spacing_s, "TotalReadoutTime": spacing_s * (lines - 1)}
    return {key: value for key, value in values.items() if value not in (None, "", [])}


def _siemens_keys(tags: Tags, part: Part) -> dict[str, Any]:
    protocol = siemens.protocol(tags)
    values: dict[str, Any] = {
        "SequenceName": tags.text("SequenceName") or tags.text(_XA_SEQUENCE),
        "ShimSetting": siemens.shim(protocol),
    }
    if not tags.text("ScanningSequence") and (sequence := tags.text(_XA_SCANNING_SEQUENCE)):
        values["ScanningSequence"] = sequence
    if len(table_mm := siemens.csa_numbers(tags, "ImaRelTablePosition") or tags.numbers(_XA_TABLE)) == 3:
        values["TablePosition"] = [table_mm[0], table_mm[1], 0 - table_mm[2]]
    times_us = [protocol.get(f"alTE[{echo}]", 0) for echo in (0, 1)]
    if part == "phase" and all(times_us):
        values |= {"EchoTime1": times_us[0] / 1e6, "EchoTime2": times_us[1] / 1e6}
    return values


def _philips_keys(tags: Tags) -> dict[str, Any]:
    """Philips states no readout time. The usual estimate has a key of its own, since it is not exact."""
    values: dict[str, Any] = {"PhilipsRescaleIntercept": tags.number("RescaleIntercept")}
    shift, echoes = tags.number(_PHILIPS_WATER_FAT_SHIFT, "f"), tags.count("EchoTrainLength")
    megahertz = _megahertz(tags)
    if shift and echoes and megahertz:
        values["EstimatedTotalReadoutTime"] = shift / (_WATER_FAT_PPM * megahertz) * echoes / (echoes + 1)
    return values
