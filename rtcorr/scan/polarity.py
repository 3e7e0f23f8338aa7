"""EPI rows that the converter has flipped, as GE's does, so that all seem to run forward."""

import numpy as np

from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import EPI_DESCRIPTION, Protocol
from rtcorr.scan.readout import REVERSE


def restore_polarity(frame: Frame, protocol: Protocol) -> None:
    """Put every second row of such a frame back in time order, with flag 22, so that its ghost is fitted.

    The data do not say which half of the rows ran backward. That changes only the sign of the time within
    a line. Neither do they say how the navigators ran, so those are dropped.
    """
    bipolar = protocol.description == EPI_DESCRIPTION or protocol.vendor.startswith("GE") or frame.navigators
    if protocol.images or not (protocol.epi and bipolar):
        return
    if any(r.flags & REVERSE or r.columns for r in frame.readouts.values()):
        return
    backward = set(frame.steps[1::2])
    for place, row in frame.readouts.items():
        if row.step in backward:
            frame.readouts[place] = row._replace(
                flags=row.flags | REVERSE,
                data=np.ascontiguousarray(row.data[:, ::-1]),
                discard_pre=row.discard_post,
                discard_post=row.discard_pre,
            )
    frame.navigators = []
