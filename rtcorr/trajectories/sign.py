"""Whether a scan's samples are conjugated on entry, and on what evidence.

Against their read and phase directions, Siemens' samples are ``Σ ρ exp(+2πi k·r)``. That holds for the k
that the header describes. A trajectory that comes with the readouts, or in a file, has its author's sign.
"""

from rtcorr.scan.protocol import SPIRAL_DESCRIPTION
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.source import Evidence


def conjugation(readout: Readout, evidence: Evidence) -> tuple[bool, str]:
    """Return whether the scan that a readout belongs to is conjugated, and why."""
    protocol, given = evidence.protocol, evidence.options.conjugate
    if given is not None:
        return given, "as the settings say"
    if not protocol.siemens:
        return False, "since the header does not name Siemens as the vendor"
    if protocol.sequenced:
        return True, "since the vendor is Siemens and the sequence gives the trajectory"
    # The spiral that Siemens' converter attaches is the very one that it describes.
    lines = (protocol.trajectory == "cartesian" or protocol.epi) and not readout.columns
    if evidence.side_file is not None or not (lines or protocol.description == SPIRAL_DESCRIPTION):
        return False, "since a trajectory that the header does not describe has its author's sign"
    return True, "since the vendor is Siemens and the header describes the trajectory"
