"""A scan without what identifies its subject, its site or its time. What is not listed here is dropped."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from rtcorr.formats.mrd_header import USER_PARAMETERS, header_tree
from rtcorr.formats.mrd_xml import header_xml
from rtcorr.formats.raw import Scan
from rtcorr.scan.head import HEAD
from rtcorr.scan.protocol import EPI_DESCRIPTION, IMAGES_DESCRIPTION, SEQUENCE_DESCRIPTION, SPIRAL_DESCRIPTION
from rtcorr.scan.readout import Readout, is_auxiliary

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_WORD, _NAME = r"\w{1,40}", r"[\w .,()+&/-]{1,64}"
_DESCRIPTIONS = f"{EPI_DESCRIPTION}|{SPIRAL_DESCRIPTION}|{re.escape(IMAGES_DESCRIPTION)}"
_DESCRIPTIONS += f"|{re.escape(SEQUENCE_DESCRIPTION)}"
_COUNTERS = r"kspace_encoding_step_[012]|average|slice|contrast|phase|repetition|set|segment|user_\d"
# The paths of the elements that stay, each with the text that it may have.
_KEPT = {
    "version": _NUMBER,
    "measurementInformation/patientPosition": "[A-Za-z]{3,4}",
    "measurementInformation/relativeTablePosition/[xyz]": _NUMBER,
    "measurementInformation/protocolName": "Adj(Quiet)?CoilSens",
    "acquisitionSystemInformation/system(Vendor|Model)": _NAME,
    "acquisitionSystemInformation/(systemFieldStrength_T|relativeReceiverNoiseBandwidth)": _NUMBER,
    "acquisitionSystemInformation/(receiverChannels|coilLabel/coilNumber)": _NUMBER,
    "acquisitionSystemInformation/coilLabel/coilName": r"[\w :.-]{1,64}",
    "experimentalConditions/H1resonanceFrequency_Hz": _NUMBER,
    "encoding/(encoded|recon)Space/(matrixSize|fieldOfView_mm)/[xyz]": _NUMBER,
    f"encoding/encodingLimits/({_COUNTERS})/(minimum|maximum|center)": _NUMBER,
    "encoding/trajectory": _WORD,
    "encoding/trajectoryDescription/identifier": f"{_DESCRIPTIONS}|other",
    "encoding/trajectoryDescription/userParameter(Long|Double)/name": _NAME,
    "encoding/trajectoryDescription/userParameter(Long|Double)/value": _NUMBER,
    "encoding/parallelImaging/accelerationFactor/kspace_encoding_step_[12]": _NUMBER,
    "encoding/parallelImaging/(calibrationMode|interleavingDimension|multiband/calibration)": _WORD,
    "encoding/parallelImaging/multiband/(spacing/dZ|deltaKz|multiband_factor|calibration_encoding)": _NUMBER,
    "encoding/echoTrainLength": _NUMBER,
    "sequenceParameters/(TR|TE|TI|flipAngle_deg|echo_spacing)": _NUMBER,
    "userParameters/userParameter(Long|Double|String)/name": _WORD,
    "userParameters/userParameter(Long|Double|String)/value": r"[-+\d.eE\s,;\\\[\]]+",
}


def anonymous_header(xml: str) -> str:
    """Return a header with only the scanner's model, the encoding and the timing."""
    root = header_tree(xml)
    for parameters in root.findall("userParameters"):
        parameters[:] = [one for one in parameters if one.findtext("name", "").strip() in USER_PARAMETERS]
    for identifier in root.findall("encoding/trajectoryDescription/identifier"):
        if not re.fullmatch(_DESCRIPTIONS, (identifier.text or "").strip()):
            identifier.text = "other"  # The schema requires one.
    return header_xml(_kept(root, ""))


def _kept(parent: Element, prefix: str) -> Iterator[Element]:
    """Yield copies of the children that hold anything that stays, with no attributes."""
    for child in parent:
        path, text, copy = prefix + child.tag, (child.text or "").strip(), Element(child.tag)
        if any(re.fullmatch(place, path) and re.fullmatch(form, text) for place, form in _KEPT.items()):
            copy.text = text
        else:
            copy.extend(_kept(child, f"{path}/"))
        # An echo's time is known by its place, so an empty one stays too.
        if copy.text or len(copy) or path == "sequenceParameters/TE":
            yield copy


def anonymous_blocks(scan: Scan) -> Iterator[list[Readout]]:
    """Yield the readouts with no measurement ID or free fields, timed from the first of the images."""
    heads = (head for _, packed in scan.heads() for head in np.frombuffer(packed, HEAD))
    of_images = (head for head in heads if not is_auxiliary(int(head["flags"])))
    start = min((head["acquisition_time_stamp"] for head in of_images), default=None)
    for block in scan.blocks():
        clean = np.frombuffer(bytearray().join(readout.head for readout in block), HEAD)
        for name in ("measurement_uid", "user_int", "user_float"):
            clean[name] = 0
        stamps = clean["acquisition_time_stamp"]
        stamps[:] = 0 if start is None else np.maximum(stamps, start) - start
        yield [
            readout._replace(head=head.tobytes(), time_stamp=int(stamp))
            for readout, head, stamp in zip(block, clean, stamps, strict=True)
        ]
