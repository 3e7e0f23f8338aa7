"""The MRD header of a scan as its sequence describes it."""

from typing import NamedTuple
from xml.etree.ElementTree import SubElement

import numpy as np

from rtcorr.formats.mrd_header import header_tree
from rtcorr.formats.mrd_xml import Tree, counter_tree, elements, header_xml, parameter_trees, space_tree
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
    # Echo times that are all under 0.15 are read as seconds.
    unit = 1e3 if max(layout.echo_times_s) > 0.15e-3 else 1
    tree = {
        "encoding": _encoding(layout, volumes, parameters),
        "sequenceParameters": {
            "TR": 1e3 * layout.volume_s,
            "TE": [unit * time_s for time_s in layout.echo_times_s],
            "flipAngle_deg": round(layout.flip_deg, 1),
            "echo_spacing": 1e3 * layout.echo_spacing_s if layout.echo_spacing_s else None,
        },
    }
    encoding, timing = elements(tree, digits=8)
    SubElement(encoding.findall("trajectoryDescription")[0], "comment").text = "\n".join(notes)
    kept = [child for child in header_tree(xml) if child.tag not in tree]
    before = [child for child in kept if child.tag in _BEFORE_ENCODING]
    return header_xml([*before, encoding, timing, *(child for child in kept if child not in before)])


def _encoding(layout: Layout, volumes: int, parameters: dict[str, int]) -> Tree:
    (x, y), (width_m, height_m) = layout.space.matrix, layout.space.fov_m
    wider = layout.encoded_m / height_m if layout.encoded_m > 1.01 * height_m else 1
    fov_mm = 1e3 * np.array([width_m, height_m, layout.space.thickness_m])
    factors = {"kspace_encoding_step_1": layout.acceleration, "kspace_encoding_step_2": 1}
    return {
        "encodedSpace": space_tree((x, round(y * wider), 1), fov_mm * (1, wider, 1)),
        "reconSpace": space_tree((x, y, 1), fov_mm),
        # The lines are not declared: each frame's last readout has the flag that ends it.
        "encodingLimits": {
            "average": counter_tree(layout.averages),
            "slice": counter_tree(len(layout.offsets_m)),
            "contrast": counter_tree(len(layout.echo_times_s)),
            "repetition": counter_tree(volumes),
        },
        "trajectory": layout.trajectory,
        "trajectoryDescription": {
            "identifier": SEQUENCE_DESCRIPTION,
            "userParameterLong": parameter_trees(parameters | {"spinEcho": int(layout.spin_echo)}),
        },
        "parallelImaging": {"accelerationFactor": factors} if layout.acceleration > 1 else None,
    }
