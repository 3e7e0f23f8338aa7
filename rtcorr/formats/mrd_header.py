"""MRD's XML header, read tolerantly: scanners add elements, leave some empty, and disagree on units."""

import contextlib
import hashlib
import io
import math
import re
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import iterparse

from rtcorr.formats.text import decoded
from rtcorr.runtime.errors import InputError, as_input_error, printable
from rtcorr.scan import limits
from rtcorr.scan.protocol import Counter, Protocol, Space

_MOST_ENCODINGS = 8
_MOST_SHIMS = 256
# The keys under which sites' own stylesheets give the multiband factor, for Siemens' and CMRR's sequences.
_MULTIBAND_KEYS = ("MB_factor", "NMBSliceBands")
USER_PARAMETERS = (*_MULTIBAND_KEYS, "BitsStored", "ShimSetting")
"""Those that are read here, which an anonymous header must keep."""
_IDENTIFIERS = {
    "subject": "subjectInformation/patientID",
    "name": "subjectInformation/patientName",
    "date": "studyInformation/studyDate",
    "study_id": "studyInformation/studyID",
    "study": "studyInformation/studyInstanceUID",
    "frame": "measurementInformation/frameOfReferenceUID",
}


def header_text(raw: bytes | str) -> str:
    """Return a header or any other MRD text, up to its first NUL. Scanners write UTF-8 or Latin-1."""
    limits.check("the header's size in bytes", len(raw), limits.TEXT_BYTES)
    if isinstance(raw, bytes):
        raw = decoded(raw.partition(b"\0")[0])
    return raw.partition("\0")[0].lstrip("\ufeff \t\r\n")


def parse_header(xml: str) -> Protocol:
    """Return the protocol of the header's first encoding."""
    root = header_tree(xml)
    if not (encodings := root.findall("encoding")):
        raise InputError("the MRD header has no <encoding> element; convert the raw data again")
    others = []
    with contextlib.suppress(InputError):  # They matter only if a calibration refers to them.
        for encoding in encodings[1:_MOST_ENCODINGS]:
            others.append(_protocol(root, encoding))
    return replace(_protocol(root, encodings[0]), others=tuple(others))


def measurement_ids(root: Element) -> tuple[str, dict[str, str]]:
    """Return a scan's measurement ID, and those of the measurements that it depends on, by their kind."""
    own, named = _text(root, "measurementInformation/measurementID"), {}
    for dependency in root.findall("measurementInformation/measurementDependency"):
        if other := _text(dependency, "measurementID"):
            # A bare number counts within the scan's own device_patient_study.
            prefix = "" if "_" in other else "".join(own.rpartition("_")[:2])
            named[_text(dependency, "dependencyType").lower()] = prefix + other
    return own, named


def _protocol(root: Element, encoding: Element) -> Protocol:
    encoded, recon = (_space(encoding, name) for name in ("encodedSpace", "reconSpace"))
    if not (recon := recon or encoded):
        raise InputError("the MRD header gives no matrix and field of view; fill in its <reconSpace>")
    limits.check("the matrix", max(recon.matrix), limits.MATRIX)
    trajectory = _text(encoding, "trajectory").lower() or "other"

    # The schema fixes no unit of time. Converters write ms, but some write seconds.
    echo_times = [_number(element, ".") or 0.0 for element in root.findall("sequenceParameters/TE")]
    echo_times_s = tuple(echo_times if max(echo_times, default=0) < 0.15 else (t / 1e3 for t in echo_times))
    if repetition_time := _positive(root, "sequenceParameters/TR"):
        shortest_ms = max(1e3 * max(echo_times_s, default=0), 1.0 if trajectory == "cartesian" else 10.0)
        repetition_time /= 1e3 if repetition_time > shortest_ms else 1
    if spacing := _positive(root, "sequenceParameters/echo_spacing"):
        spacing /= 1e3 if spacing > 0.02 else 1

    factors = [_number(e, ".") or 1 for e in encoding.findall("parallelImaging/accelerationFactor/*")]
    parameters = _parameters(encoding.findall("trajectoryDescription/*"))
    custom = parameters | _parameters(root.findall("userParameters/*"))
    multiband = [_number(encoding, "parallelImaging/multiband/multiband_factor")]
    multiband += map(custom.get, _MULTIBAND_KEYS)
    measurement, dependencies = measurement_ids(root)
    return Protocol(
        encoded=encoded or recon,
        recon=recon,
        trajectory=trajectory,
        name=_text(root, "measurementInformation/protocolName")[:200],
        description=_text(encoding, "trajectoryDescription/identifier"),
        parameters=parameters,
        counters={e.tag: counter for e in encoding.findall("encodingLimits/*") if (counter := _counter(e))},
        repetition_time_s=repetition_time,
        echo_times_s=echo_times_s,
        echo_spacing_s=spacing,
        echo_train_length=int(_optional(encoding, "echoTrainLength") or 0),
        frequency_hz=_positive(root, "experimentalConditions/H1resonanceFrequency_Hz"),
        field_strength_t=_positive(root, "acquisitionSystemInformation/systemFieldStrength_T"),
        patient_position=_text(root, "measurementInformation/patientPosition").upper(),
        acceleration=int(max(factors, default=1)),
        multiband=int(max(1, *(factor or 1 for factor in multiband))),
        bits_stored=int(min(max(custom.get("BitsStored", 12), 8), 15)),
        vendor=_text(root, "acquisitionSystemInformation/systemVendor").upper(),
        measurement=measurement,
        noise_measurement=dependencies.get("noise", ""),
        examination=_examination(root),
        table_mm=_table_mm(root),
        shim=_shim(root),
        flip_angle_deg=_optional(root, "sequenceParameters/flipAngle_deg", most=360),
        model=_text(root, "acquisitionSystemInformation/systemModel")[:200],
    )


def header_tree(xml: str) -> Element:
    """Return the tree without namespaces. Entities, deep nesting and huge trees are refused."""
    depth = count = 0
    parser = iterparse(io.StringIO(header_text(xml)), ("start", "end"), forbid_dtd=True)
    cause = "the MRD header is not plain, well-formed XML"
    with as_input_error(cause, "convert the raw data again", ParseError, ValueError, LookupError):
        for event, element in parser:
            depth += 1 if event == "start" else -1
            count += event == "start"
            element.tag = element.tag.rpartition("}")[2]
            limits.check("the header's nesting", depth, limits.XML_DEPTH)
            limits.check("the header's element count", count, limits.XML_ELEMENTS)
    root: Element = parser.root
    return root


def _text(parent: Element, path: str) -> str:
    return (parent.findtext(path) or "").strip()


def _number(parent: Element, path: str) -> float | None:
    if not (text := _text(parent, path)):
        return None
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)) and abs(value) < 1e15:
            return value
    name = printable(parent.tag if path == "." else path, 60)
    raise InputError(f"the MRD header's {name} is '{printable(text, 40)}'; it must be a number")


def _positive(parent: Element, path: str) -> float | None:
    value = _number(parent, path)
    return value if value and value > 0 else None


def _space(encoding: Element, name: str) -> Space | None:
    x, y = (int(_positive(encoding, f"{name}/matrixSize/{axis}") or 0) for axis in "xy")
    width, height, thickness = (_positive(encoding, f"{name}/fieldOfView_mm/{axis}") for axis in "xyz")
    if min(x, y) < 2 or not width or not height:
        return None
    if not all(1e-6 < size < 1e9 for size in (width, height, thickness or 1)):
        raise InputError(f"the MRD header's {name} has an impossible field of view; give it in millimetres")
    return Space((x, y), (width / 1e3, height / 1e3), (thickness or 1) / 1e3)


def _counter(element: Element) -> Counter | None:
    minimum, maximum, centre = (_number(element, name) for name in ("minimum", "maximum", "center"))
    if maximum is None or maximum < (minimum or 0):
        return None
    return Counter(int(minimum or 0), int(maximum), None if centre is None else int(centre))


def _parameters(elements: list[Element]) -> dict[str, float]:
    """Return the numbers among user parameters. One that cannot be read counts as absent."""
    numbers = {}
    for element in elements:
        if element.tag in ("userParameterLong", "userParameterDouble"):
            with contextlib.suppress(InputError):
                if (value := _number(element, "value")) is not None:
                    numbers[_text(element, "name")] = value
    return numbers


def _optional(parent: Element, path: str, most: float = math.inf) -> float | None:
    """Return a positive number that correction can do without. One that cannot be read counts as absent."""
    with contextlib.suppress(InputError):
        if (value := _positive(parent, path)) and value <= most:
            return value
    return None


def _table_mm(root: Element) -> tuple[float, float, float] | None:
    """Return the table's position. One that cannot be read counts as absent."""
    with contextlib.suppress(InputError):
        x, y, z = (_number(root, f"measurementInformation/relativeTablePosition/{axis}") for axis in "xyz")
        if (x, y, z) != (None, None, None):
            return x or 0.0, y or 0.0, z or 0.0
    return None


def _shim(root: Element) -> tuple[float, ...] | None:
    """Return the numbers in the string ``ShimSetting``. One that cannot be read counts as absent."""
    for element in root.findall("userParameters/userParameterString"):
        if _text(element, "name") == "ShimSetting":
            with contextlib.suppress(ValueError):
                shim = tuple(map(float, re.findall(r"[^\s,;\\\[\]]+", _text(element, "value"))))
                if 0 < len(shim) <= _MOST_SHIMS and all(map(math.isfinite, shim)):
                    return shim
    return None


def identifiers(root: Element) -> dict[str, str]:
    """Return the texts that name a header's subject and study. They are personal."""
    return {name: text for name, path in _IDENTIFIERS.items() if (text := _text(root, path))}


def _examination(root: Element) -> dict[str, str]:
    found = identifiers(root)
    # Siemens' converter writes device_patient_study_measurement.
    if match := re.fullmatch(r"(\d+_\d+_\d+)_\d+", _text(root, "measurementInformation/measurementID")):
        found["visit"] = match[1]
    # Six digits tell examinations apart, but are too few to single out a person.
    return {name: hashlib.sha256(text.encode()).hexdigest()[:6] for name, text in found.items()}
