"""Whether a scan's samples are conjugated on entry, and on what evidence.

Against their read and phase directions, Siemens' samples are ``Σ ρ exp(+2πi k·r)``. That holds for the k
that the header describes. A trajectory that comes with the readouts, or in a file, has its author's sign.
"""

from rtcorr.pipeline import described
from rtcorr.pipeline.setup import Context
from rtcorr.scan.readout import Readout


def conjugation(readout: Readout, context: Context) -> tuple[bool, str]:
    """Return whether the scan that a readout belongs to is conjugated, and why."""
    protocol, given = context.protocol, context.settings.conjugate
    if given is not None:
        return given, "as the settings say"
    if not protocol.siemens:
        return False, "since the header does not name Siemens as the vendor"
    # The spiral that Siemens' converter attaches is the very one that it describes.
    attached = readout.columns and protocol.description != described.SPIRAL
    if attached or context.setup.trajectory is not None or not described.describes_trajectory(protocol):
        return False, "since a trajectory that the header does not describe has its author's sign"
    return True, "since the vendor is Siemens and the header describes the trajectory"
