"""The MRD header of a scan as its sequence describes it."""

from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from rtcorr.formats.mrd_header import header_tree
from rtcorr.formats.pulseq.layout import Layout
from rtcorr.scan.protocol import SEQUENCE_DESCRIPTION

_BEFORE_ENCODING = {
    "version", "subjectInformation", "studyInformation", "measurementInformation",
    "acquisitionSystemInformation", "experimentalConditions",
}  # fmt: skip


class Notes(NamedTuple):
    """How a scan was read, in words. They are the lines of the trajectory description's comment."""

    file: str
    digest: str
    """The file's SHA-256."""
    orientation: str


def notes_of(xml: str) -> Notes | None:
    """Return those of a header that `with_layout` made."""
    description = "encoding/trajectoryDescription"
    root = header_tree(xml)
    lines = root.findtext(f"{description}/comment", "").split("\n")
    own = root.findtext(f"{description}/identifier") == SEQUENCE_DESCRIPTION
    return Notes(*lines) if own and len(lines) == len(Notes._fields) else None


def with_layout(xml: str, layout: Layout, volumes: int, parameters: dict[str, int], notes: Notes) -> str:
    """Return a header with the sequence's encoding and timing in place of its own."""
    root, space = header_tree(xml), layout.space
    (x, y), (width_m, height_m) = space.matrix, space.fov_m
    encoding, timing = Element("encoding"), Element("sequenceParameters")
    wider = layout.encoded_m / height_m if layout.encoded_m > 1.01 * height_m else 1
    for name, factor in (("encodedSpace", wider), ("reconSpace", 1)):
        grid = SubElement(encoding, name)
        _add(grid, "matrixSize", x=x, y=round(y * factor), z=1)
        _add(grid, "fieldOfView_mm", x=1e3 * width_m, y=1e3 * height_m * factor, z=1e3 * space.thickness_m)
    # The lines are not declared: each frame's last readout has the flag that ends it.
    counts = {
        "average": layout.averages,
        "slice": len(layout.offsets_m),
        "contrast": len(layout.echo_times_s),
    }
    limits = SubElement(encoding, "encodingLimits")
    for name, count in (counts | {"repetition": volumes}).items():
        _add(limits, name, minimum=0, maximum=count - 1, center=0)
    SubElement(encoding, "trajectory").text = layout.trajectory
    description = _add(encoding, "trajectoryDescription", identifier=SEQUENCE_DESCRIPTION)
    for name, value in (parameters | {"spinEcho": int(layout.spin_echo)}).items():
        _add(description, "userParameterLong", name=name, value=value)
    SubElement(description, "comment").text = "\n".join(notes)
    if layout.acceleration > 1:
        factors = {"kspace_encoding_step_1": layout.acceleration, "kspace_encoding_step_2": 1}
        _add(SubElement(encoding, "parallelImaging"), "accelerationFactor", **factors)

    # Echo times that are all under 0.15 are read as seconds.
    unit = 1e3 if max(layout.echo_times_s) > 0.15e-3 else 1
    values = [("TR", 1e3 * layout.volume_s), *(("TE", unit * time_s) for time_s in layout.echo_times_s)]
    values.append(("flipAngle_deg", round(layout.flip_deg, 1)))
    values += [("echo_spacing", 1e3 * layout.echo_spacing_s)] if layout.echo_spacing_s else []
    for name, number in values:
        SubElement(timing, name).text = f"{number:.8g}"
    kept = [child for child in root if child.tag not in ("encoding", "sequenceParameters")]
    new = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    new.extend([child for child in kept if child.tag in _BEFORE_ENCODING] + [encoding, timing])
    new.extend([child for child in kept if child.tag not in _BEFORE_ENCODING])
    return f'<?xml version="1.0"?>\n{tostring(new, "unicode")}\n'


def _add(parent: Element, tag: str, /, **children: object) -> Element:
    element = SubElement(parent, tag)
    for name, value in children.items():
        SubElement(element, name).text = f"{value:.8g}" if isinstance(value, float) else str(value)
    return element
