"""What a scan is for, within its examination."""

from __future__ import annotations

import re
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The command line needs `Role`, and must start without NumPy.
    from rtcorr.scan.protocol import Protocol

# Echoes further apart than this wrap too often to give a map.
_LONGEST_DELAY_S = 0.01
# As Siemens, GE and Philips name their own.
_SCOUT = re.compile(r"locali[sz]er|scout|survey|3.?plane.?loc", re.IGNORECASE)
_FOR_A_MAP = re.compile(r"f(ield)?.?map|topup|pepolar|distortion", re.IGNORECASE)

VOLUME_COUNTERS = ("repetition", "set", "phase")
"""Any one of them may count the volumes."""
PAIR_VOLUMES = 10
"""The second scan of a reversed pair has no more."""


class Role(StrEnum):
    FUNCTIONAL = "functional"
    MAPPING = "mapping"
    CALIBRATION = "calibration"
    OTHER = "other"


def role_of(protocol: Protocol) -> Role:
    """Return the role that a header suggests. A run of noise alone shows its own only by its end."""
    if protocol.adjustment:
        return Role.CALIBRATION
    if is_passed_over(protocol):
        return Role.OTHER
    volumes, cartesian = declared_volumes(protocol), protocol.trajectory == "cartesian" and not protocol.epi
    if protocol.parameters.get("fieldmap") or _is_of_pair(protocol, volumes):
        return Role.MAPPING
    if volumes > 1 or not (volumes or cartesian):
        return Role.FUNCTIONAL
    if (protocol.declared("contrast") or len(protocol.echo_times_s)) > 1 and could_map(protocol):
        return Role.MAPPING
    return Role.OTHER if cartesian else Role.FUNCTIONAL


def _is_of_pair(protocol: Protocol, volumes: int) -> bool:
    """Return whether it is a short EPI that says it is for a map. Others may still prove to be of a pair."""
    said = protocol.parameters.get("spinEcho") or _FOR_A_MAP.search(protocol.name)
    return protocol.epi and 0 < volumes <= PAIR_VOLUMES and bool(said)


def declared_volumes(protocol: Protocol) -> int:
    """Return how many the header declares, in any counter; 0 if it does not say."""
    return max(protocol.declared(name) or 0 for name in VOLUME_COUNTERS)


def is_passed_over(protocol: Protocol) -> bool:
    """Return whether it is one 3D volume, or a scout by its name. A functional localiser is neither."""
    scout = not protocol.epi and bool(_SCOUT.search(protocol.name))
    three_d = (protocol.declared("kspace_encoding_step_2") or 1) > 1
    return declared_volumes(protocol) <= 1 and (scout or three_d)


def could_map(protocol: Protocol) -> bool:
    """Return whether one repetition of this protocol's echoes would make a field map."""
    times_s = protocol.echo_times_s
    close = len(times_s) < 2 or times_s[1] - times_s[0] <= _LONGEST_DELAY_S
    return close and not (protocol.epi or protocol.images)
